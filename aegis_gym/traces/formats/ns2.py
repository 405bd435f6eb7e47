"""ns-2's movement files, which ns-3, SUMO, BonnMotion and setdest also read or write.

    $node_(0) set X_ 10.0
    $ns_ at 2.0 "$node_(0) setdest 130.0 50.0 3.0"

At 2 s, node 0 sets out for (130, 50) at 3 m/s. It waits there, unless a later command turns it
first. The file is Tcl, but it is only read and never run.
"""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from aegis_gym.scenario.trace_sections import Coordinates
from aegis_gym.traces.files.unpacking import Part
from aegis_gym.traces.formats.sources import Fixes
from aegis_gym.traces.formats.waypoints import Path, finite_number, fixes_until
from aegis_gym.traces.notes import Notes, TooLittleDataError

_FEW_NODES = 3
_LONG_WAIT = 0.25
_MOVES = re.compile(r"\s(setdest|set[ \t]{1,9}[XYZ]_)(\s|$)")
_COMMAND = re.compile(
    r'\s*+(?:\$\w++\s++at\s++(?P<time>\S++)\s++["{]\s*+)?'
    r"\\?\$(?P<node>\w++(?:\(\d++\))?)\s++(?:set\s++(?P<axis>[XYZ])_|setdest)\s++"
    r'(?P<numbers>[^"};]*+)(?(time)["}])\s*+(?:;\s*+(?:#.*)?)?'
)


class _Command(NamedTuple):
    time_s: float
    axis: str | None
    """That which it sets; None for setdest."""
    numbers: list[float]
    line: int


def is_ns2(text: str) -> bool:
    return "$" in text and bool(_MOVES.search(text))


def _commands_by_node(text: str, notes: Notes) -> dict[str, list[_Command]]:
    by_node = defaultdict[str, list[_Command]](list)
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        if found := _COMMAND.fullmatch(line):
            numbers = [finite_number(word, number) for word in found["numbers"].split()]
            time_s = finite_number(found["time"] or "0", number)
            if len(numbers) != (1 if found["axis"] else 3):
                raise ValueError(f"line {number}: set takes one number, and setdest takes three")
            if time_s < 0 or (not found["axis"] and numbers[2] < 0):
                raise ValueError(f"line {number} has a negative time or speed")
            by_node[found["node"]].append(_Command(time_s, found["axis"], numbers, number))
        elif not _MOVES.search(line):
            notes.add("skipped {} line(s) that move no node", 1, number, line.strip())
        elif number == len(lines) and line.count('"') == 1:
            notes.add("dropped {} last line, which is cut short", 1, number)
        else:
            raise ValueError(
                f"line {number}: {line.strip()!r:.60} moves a node, but not by plain numbers. We "
                "do not run Tcl, so let your script write its movements into a file"
            )
    return by_node


def _interrupt(times_s: list[float], places: list[complex], now_s: float) -> None:
    """Add a waypoint for where the node is now, and drop the rest of its present leg."""
    here = places[-1]
    if times_s[-1] > now_s:
        share = (now_s - times_s[-2]) / (times_s[-1] - times_s[-2])
        here = places[-2] + share * (here - places[-2])
        del times_s[-1], places[-1]
    times_s.append(now_s)
    places.append(here)


def _path_of(node: str, commands: list[_Command]) -> Path:
    times_s: list[float] = []
    places: list[complex] = []
    start: dict[str, float] = {}
    # If two commands have the same time, set comes before setdest.
    for time_s, axis, numbers, line in sorted(commands, key=lambda c: (c.time_s, c.axis is None)):
        if axis == "Z":
            continue
        if not places:
            if axis is None:
                raise ValueError(f"line {line} moves ${node}, but its X_ and Y_ are not set")
            start[axis] = numbers[0]
            if len(start) == 2:
                times_s.append(time_s)
                places.append(complex(start["X"], start["Y"]))
            continue
        _interrupt(times_s, places, time_s)
        here = places[-1]
        if axis is None:
            goal, speed = complex(numbers[0], numbers[1]), numbers[2]
            if speed > 0:
                times_s.append(time_s + abs(goal - here) / speed)
                places.append(goal)
        else:  # It jumps, and stops there.
            times_s.append(time_s)
            places.append(
                complex(numbers[0], here.imag) if axis == "X" else complex(here.real, numbers[0])
            )
    if not places:
        raise ValueError(f"line {commands[0].line} places ${node}, but its X_ or Y_ is not set")
    return np.array(times_s), np.array(places)


def _end_s(arrivals_s: list[float], last_command_s: float, notes: Notes) -> float:
    """The file does not say when its simulation ends. We wait for the last legs, but for at most
    twice their median length. Otherwise one slow node would leave all others standing for hours."""
    left_s = np.array([time_s - last_command_s for time_s in arrivals_s if time_s > last_command_s])
    if not left_s.size:
        return last_command_s
    wait_s = float(min(left_s.max(), 2 * np.median(left_s)))
    end_s = last_command_s + wait_s
    notes.add(f"ended at {end_s:g} s, when {{}} node(s) were still moving", (left_s > wait_s).sum())
    return end_s


def _note_long_waits(paths: list[Path], end_s: float, notes: Notes) -> None:
    """The format cannot say that a node enters or leaves, so SUMO's vehicles park on the road."""
    waits_s = []
    for times_s, places in paths:
        if (legs := np.flatnonzero(np.diff(places))).size:
            waits_s.append(times_s[legs[0]] + max(end_s - times_s[legs[-1] + 1], 0))
    if len(waits_s) > _FEW_NODES and np.mean(waits_s) > _LONG_WAIT * end_s:
        notes.add(
            f"its nodes stand for {np.mean(waits_s) / end_s:.0%} of the time before their first "
            "move or after their last. If they are SUMO's vehicles, give SUMO's own XML, in which "
            "they enter and leave"
        )


def read_ns2(part: Part, log: Coordinates, notes: Notes) -> Fixes:
    by_node = _commands_by_node(part.text or "", notes)
    if not by_node:
        raise TooLittleDataError("has no position of a node")
    paths = [_path_of(node, commands) for node, commands in by_node.items()]
    last_command_s = max(command.time_s for own in by_node.values() for command in own)
    arrivals_s = [times_s[-1] for times_s, _places in paths]
    end_s = _end_s(arrivals_s, last_command_s, notes)
    _note_long_waits(paths, end_s, notes)
    return fixes_until(paths, end_s)
