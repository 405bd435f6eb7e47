"""Compare computed numbers, whose last digits depend on the processor.

A digest of such numbers would differ between two machines. So we store a few checksums of them, and
compare those with a tolerance.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

FIELD_TOLERANCE = 1e-9
"""For the fields of a scenario, which `sample_scenario` or a user's program may have computed."""
RESULT_TOLERANCE = 1e-6
"""For what an episode gives. Observations and networks have only the seven digits of float32."""
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def checksums(arrays: Iterable[ArrayLike]) -> list[float]:
    """Two weighted sums for each array: of its finite values, and of those that are not finite.

    Each position has its own weight, so the order of the values counts. No term is negative, so
    rounding errors stay small beside the sum. The values of one array should share a unit.
    """
    sums = []
    for array in arrays:
        values = np.ravel(array).astype(np.float64)
        weights = 1 + np.arange(values.size) * _GOLDEN_RATIO % 1
        weights[values < 0] *= 2
        weights[np.isnan(values)] *= 4
        is_finite = np.isfinite(values)
        sums.append(float(np.sum(weights[is_finite] * np.abs(values[is_finite]))))
        sums.append(float(np.sum(weights[~is_finite])))
    return sums


def agree(old: Any, new: Any, tolerance: float = RESULT_TOLERANCE) -> bool:
    """Whether two JSON values are the same, apart from this relative difference in their floats."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(agree(old[key], new[key], tolerance) for key in old)
    if isinstance(old, list | tuple) and isinstance(new, list | tuple):
        pairs = zip(old, new, strict=False)
        return len(old) == len(new) and all(agree(*pair, tolerance) for pair in pairs)
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=tolerance) or (math.isnan(old) and math.isnan(new))
    return bool(old == new)
