"""Check what a user's own process returns."""

from typing import Any

import numpy as np

from aegis_gym.scenario.fields import Span
from aegis_gym.support.compiling import Array


def checked_draw(name: str, result: Any, shape: tuple[int, ...], span: Span, hint: str) -> Array:
    values = np.array(result, dtype=np.float64, order="C")
    if values.shape != shape:
        raise ValueError(f"{name} must return an array of shape {shape}, not {values.shape}")
    wrong = values[~((values >= span[0]) & (values <= span[1]))]
    if wrong.size:
        raise ValueError(
            f"{name} returned {wrong[0]:g}, outside {span[0]:g} to {span[1]:g} ({hint})"
        )
    return values
