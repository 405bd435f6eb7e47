"""The vectorisable exponential and logarithm against NumPy's."""

import numba
import numpy as np
import pytest

from aegis_gym.support.compiling import exp, log, log2


@numba.njit
def all_three(exponents, numbers):
    return [(exp(x), log(y), log2(y)) for x, y in zip(exponents, numbers)]  # noqa: B905


def test_they_are_within_a_few_units_of_the_last_digit():
    rng = np.random.default_rng(0)
    exponents = np.append(rng.uniform(-700, 700, 5000), rng.normal(0, 2, 5000))
    numbers = np.append(10 ** rng.uniform(-300, 300, 5000), 1 + rng.normal(0, 1e-3, 5000))
    expected = np.column_stack([np.exp(exponents), np.log(numbers), np.log2(numbers)])
    np.testing.assert_allclose(all_three(exponents, numbers), expected, rtol=1e-15)
    edges = all_three(np.array([0, -np.inf, -1e9]), np.array([1.0, 8.0, 0.5]))
    assert edges == [(1, 0, 0), (0, pytest.approx(np.log(8)), 3), (0, -np.log(2), -1)]
