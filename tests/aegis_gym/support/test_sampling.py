"""The quick samplers give NumPy's numbers."""

import numpy as np
import pytest

from aegis_gym.support import sampling


@pytest.mark.parametrize(
    ("ours", "numpys"),
    [(sampling.uniforms, "random"), (sampling.standard_normals, "standard_normal")],
)
def test_the_numbers_and_the_state_after_them_are_numpys(ours, numpys):
    first, second = (np.random.Generator(np.random.SFC64(7)) for _ in range(2))
    for shape in ((1000, 1000), (3,), (0,)):
        assert np.array_equal(ours(first, shape), getattr(second, numpys)(shape))
        assert first.integers(9, dtype=np.uint32) == second.integers(9, dtype=np.uint32)
