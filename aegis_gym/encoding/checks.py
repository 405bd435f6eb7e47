"""Check that an action is an array of the right shape and kind."""

from typing import Any

import numpy as np
import numpy.typing as npt

from aegis_gym.support.compiling import Array


def real_numbers(action: npt.ArrayLike, shape: tuple[int, ...], holding: str) -> Array:
    values = np.asarray(action)
    if values.dtype.kind not in "fiub":
        raise ValueError(f"an action must be an array of real numbers, got {action!r:.80}")
    if values.shape != shape:
        raise ValueError(
            f"expected an action of shape {shape} ({holding}), got shape {values.shape}"
        )
    return values


def require_finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"action{index.tolist()} is {values[tuple(index)]}; it must be finite")
    return values


def checked_choice(action: Any, shape: tuple[int, ...], count: int) -> Array:
    """A discrete action as integers, or a `ValueError`."""
    values = np.asarray(action)
    if values.shape != shape:
        raise ValueError(f"expected an action of shape {shape}, got shape {values.shape}")
    if values.dtype.kind not in "fiu" or not np.all(
        (values >= 0) & (values < count) & (values == np.floor(values))
    ):
        raise ValueError(f"an action takes whole numbers from 0 to {count - 1}, got {action!r:.80}")
    return values.astype(np.int64, order="C")
