"""What ns-2's and BonnMotion's movements share: nodes that move in straight legs."""

import math
from collections.abc import Sequence

import numpy as np

from aegis_gym.support.compiling import Array
from aegis_gym.traces.formats.sources import Fixes

Path = tuple[Array, Array]
"""The times and the places of one node's waypoints."""


def finite_number(text: str, line: int) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"line {line}: {text!r:.40} is not a number")
    return number


def fixes_until(paths: Sequence[Path], end_s: float) -> Fixes:
    """All nodes exist until `end_s`. After its last waypoint, a node stands still."""
    times, places = [], []
    for own_s, own_places in paths:
        is_before = own_s < end_s
        times.append(np.append(own_s[is_before], end_s))
        places.append(np.append(own_places[is_before], np.interp(end_s, own_s, own_places)))
    groups = np.arange(len(paths)).repeat(list(map(len, times)))
    return Fixes(np.concatenate(times), np.concatenate(places), groups, are_waypoints=True)
