"""BonnMotion's movements. A line has one node's waypoints, as "time x y time x y ..."."""

import re

import numpy as np

from aegis_gym.scenario.trace_sections import Coordinates
from aegis_gym.traces.files.unpacking import Part
from aegis_gym.traces.formats.sources import Fixes
from aegis_gym.traces.formats.waypoints import Path, finite_number, fixes_until
from aegis_gym.traces.notes import Notes, TooLittleDataError

_WITH_HEIGHTS = re.compile(r"\s*#\s*3D\s*\n")
"""After this first line, each waypoint also has a z."""
_LINES_TRIED = 20


def _path_of(line: str, number: int, width: int) -> Path:
    numbers = np.array([finite_number(word, number) for word in line.split()])
    if numbers.size % width:
        raise ValueError(
            f"line {number} has {numbers.size} numbers, but each of BonnMotion's waypoints has "
            f"{width}; is the file cut short?"
        )
    times_s, easts, norths = numbers.reshape(-1, width).T[:3]
    if (np.diff(times_s) < 0).any():
        raise ValueError(f"line {number}: the times of BonnMotion's waypoints must not fall")
    return times_s, easts + 1j * norths


def _paths(lines: list[str], width: int) -> list[Path]:
    return [
        _path_of(line, number, width)
        for number, line in enumerate(lines, 1)
        if line.strip() and not line.lstrip().startswith("#")
    ]


def is_bonnmotion(text: str, name: str) -> bool:
    """A table of numbers can look the same. So without BonnMotion's ending of the name, all nodes
    must start at time 0, and their lines must differ in length, as a table's rows do not."""
    if re.search(r"\.movements(\.gz)?$", name, re.IGNORECASE) or _WITH_HEIGHTS.match(text):
        return True
    try:
        paths = _paths(text.split("\n", _LINES_TRIED)[:_LINES_TRIED], width=3)
    except ValueError:
        return False
    lengths = {times_s.size for times_s, _places in paths}
    return len(lengths) > 1 and all(times_s[0] == 0 for times_s, _places in paths)


def read_bonnmotion(part: Part, log: Coordinates, notes: Notes) -> Fixes:
    text = part.text or ""
    paths = _paths(text.split("\n"), width=4 if _WITH_HEIGHTS.match(text) else 3)
    if not paths:
        raise TooLittleDataError("has no position of a node")
    return fixes_until(paths, max(times_s[-1] for times_s, _places in paths))
