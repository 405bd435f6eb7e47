"""From a file's numbers to gain or SINR in dB, throughput in bit/s, or utilisation from 0 to 1.
It also finds the unit of lengths.

A cell's own unit comes first, then the setting `unit`, then the heading.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aegis_gym.scenario.trace_sections import UNITS, ChannelTrace, LoadTrace, Trace
from aegis_gym.support.compiling import Array
from aegis_gym.traces.notes import Notes
from aegis_gym.traces.parsing.layout import unit_in, words_of
from aegis_gym.traces.parsing.numbers import RATE, tidy

_SINR_DB = (-40.0, 70.0)
_MOST_BITS_PER_HZ = 60
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "ki": 2.0**10, "mi": 2.0**20, "gi": 2.0**30}
_MILLIWATTS = {"w": 1e3, "mw": 1.0}
_SHOWN = {"db": "dB", "dbm": "dBm", "w": "W", "mw": "mW", "linear": "linear ratios"}
_RATE_IN_HEADING = re.compile(
    r"(?:(?<![A-Za-z])|(?=[KMG]))(?P<prefix>[kKmMgG]i?|)(?:(?P<bits>bps|bits?[/_p]?s|b/s)"
    r"|Bps|B/s|[Bb]ytes?(?:[/_p]|[_ ]per[_ ])s)(?:ec(?:ond)?)?(?![a-z])"
)
_POWER_IN_HEADING = re.compile(r"(?<![a-z])(dbm|mw|w)\W*$")

_LENGTH_WORDS = {
    "km": r"[xy]?km|kilomet(er|re)s?",
    "ft": r"[xy]?ft(us)?|feet|foot",
    "mi": r"mi(?=\W*$)|miles?",
    "cm": r"cm(?=\W*$)|centimet(er|re)s?",
    "mm": r"mm(?=\W*$)|millimet(er|re)s?",
    "m": r"m(?=\W*$)|met(er|re)s?",
}
"""Some short ones count only at the end of a heading, since elsewhere they have other meanings."""
_OTHER_UNIT = re.compile(
    r"[(\[].+[)\]]|[\s_/](px|pixels?|yds?|yards?|in|inch(es)?|dm|nmi?|deg(rees)?|rad)$",
    re.IGNORECASE,
)


class Unit(NamedTuple):
    name: str
    reason: str


@dataclass(frozen=True)
class Scale:
    """Which numbers in a unit are possible, and what becomes of them."""

    shown: str
    low: float
    high: float
    convert: Callable[[Array], Array]
    setting: str
    """The setting that changes the range."""


def _rsrp_unit(numbers: Array, heading: str) -> Unit:
    if (found := _POWER_IN_HEADING.search(heading.lower())) and (numbers >= 0).mean() > 0.5:
        return Unit(found[1], "as the heading says")
    if ((numbers >= 0) & (numbers < 0.01)).mean() > 0.5 and (numbers > 0).any():
        raise ValueError(
            f"RSRP such as {numbers[numbers > 0][0]:g} is not in dBm; if it is in watts, as ns-3 "
            'writes it, set unit to "w", or to "mw" for milliwatts'
        )
    return Unit("dbm", "as is usual for RSRP")


def _sinr_unit(numbers: Array, heading: str) -> Unit:
    if re.search("(?<![a-z])db(?![a-z])", heading.lower()):
        return Unit("db", "as the heading says")
    if (numbers < 0).mean() > 0.01:
        return Unit("db", "since some values are negative")
    raise ValueError(
        f'SINR such as {numbers[0]:g} may be in dB or not; set unit to "db" or "linear"'
    )


def _throughput_unit(numbers: Array, heading: str) -> Unit:
    if found := _RATE_IN_HEADING.search(heading):
        name = found["prefix"].lower() + ("bps" if found["bits"] else "byte/s")
        return Unit(name, "as the heading says")
    raise ValueError(
        "the heading does not show the throughput's unit; set unit to one of "
        + ", ".join(UNITS["throughput"])
    )


def _utilisation_unit(numbers: Array, heading: str) -> Unit:
    plausible, words = numbers[(numbers >= 0) & (numbers <= 100)], words_of(heading)
    above_one = (plausible > 1.5).mean() if plausible.size else 1.0
    if above_one >= 0.1:
        return Unit("percent", "since many values are above 1")
    if above_one > 0 and re.search("percent|pct|%", words):
        return Unit("percent", "as the heading says")
    if above_one == 0 and re.search("(?<![a-z])(frac|fraction|ratio)(?![a-z])", words):
        return Unit("fraction", "as the heading says")
    raise ValueError(
        f"values such as {plausible[0]:g} may be fractions or percentages of full load; "
        'set unit to "fraction" or "percent"'
    )


def refuse_idle_share(trace: LoadTrace, heading: str) -> None:
    seems_idle = re.search(r"idle|(?<![a-z])(idl|free|unused)(?![a-z])|^\W*id$", words_of(heading))
    if trace.idle is None and seems_idle:
        raise ValueError(
            f"the column {heading!r} seems to be the idle share; set idle to true to take the rest "
            "as the load, or to false"
        )


def unit_of_column(trace: Trace, numbers: Array, heading: str, in_cells: set[str]) -> Unit:
    """The unit of the cells that have none. `in_cells` are the units of the others."""
    assert isinstance(trace, ChannelTrace | LoadTrace)
    beside = Unit(next(iter(in_cells)), "as the other cells say") if len(in_cells) == 1 else None
    if isinstance(trace, LoadTrace):
        if beside:
            return beside
        infer = _utilisation_unit
    else:
        infer = {"rsrp": _rsrp_unit, "sinr": _sinr_unit, "throughput": _throughput_unit}[
            trace.quantity
        ]
    if trace.unit:
        return Unit(trace.unit, "as the setting unit says")
    try:
        return infer(numbers, heading)
    except ValueError:
        if beside is None:
            raise
        return beside


def _decibels(ratios: Array) -> Array:
    return 10 * np.log10(ratios)


def _rsrp_scale(trace: ChannelTrace, unit: str) -> Scale | None:
    reference_dbm = trace.reference_power_dbm
    if unit in ("dbm", "db"):
        return Scale("dBm", *trace.valid_dbm, lambda dbm: dbm - reference_dbm, "valid_dbm")
    if (factor := _MILLIWATTS.get(unit)) is None:
        return None
    low, high = (10 ** (dbm / 10) / factor for dbm in trace.valid_dbm)
    return Scale(_SHOWN[unit], low, high, lambda x: _decibels(factor * x) - reference_dbm, "unit")


def _sinr_scale(_trace: ChannelTrace, unit: str) -> Scale | None:
    if unit == "linear":
        low, high = (10 ** (end / 10) for end in _SINR_DB)
        return Scale(_SHOWN[unit], low, high, _decibels, "unit")
    return Scale("dB", *_SINR_DB, lambda db: db, "unit") if unit in ("db", "dbm") else None


def _throughput_scale(trace: ChannelTrace, unit: str) -> Scale | None:
    if not (found := re.fullmatch(RATE, tidy([unit])[0])):
        return None
    prefix, is_bytes = found["prefix"], "byte" in unit
    factor = _PREFIXES[prefix] * (8 if is_bytes else 1)
    shown = (prefix if prefix == "k" else prefix.capitalize()) + ("byte/s" if is_bytes else "bit/s")
    most = _MOST_BITS_PER_HZ * (trace.bandwidth_hz or 0) / factor
    return Scale(shown, 0.0, most, lambda rates: rates * factor, "unit and bandwidth_hz")


def _utilisation_scale(trace: LoadTrace, unit: str) -> Scale | None:
    if (full := {"percent": 100.0, "%": 100.0, "fraction": 1.0}.get(unit)) is None:
        return None
    shown = "percent" if full == 100 else "fractions"
    return Scale(shown, 0.0, full, lambda x: (full - x if trace.idle else x) / full, "unit")


def scale_of(trace: Trace, unit: str) -> Scale | None:
    """None if the trace's quantity has no such unit."""
    if isinstance(trace, LoadTrace):
        return _utilisation_scale(trace, unit)
    assert isinstance(trace, ChannelTrace)
    scales = {"rsrp": _rsrp_scale, "sinr": _sinr_scale, "throughput": _throughput_scale}
    return scales[trace.quantity](trace, unit)


def length_unit(stated: str | None, headings: list[str], notes: Notes) -> Unit:
    """The unit of the coordinates under these headings. If nothing names one, it is metres."""
    found = {unit_in(heading, _LENGTH_WORDS, r"[\W\d_]|$") for heading in headings}
    if stated:
        if others := found - {None, stated}:
            notes.add(
                f"took the places in {stated}, as unit says, though a heading says {others.pop()}"
            )
        return Unit(stated, "as the setting unit says")
    if len({unit or "m" for unit in found}) > 1:
        raise ValueError(
            f"the headings {' and '.join(map(repr, headings))} do not show the same unit; set unit"
        )
    if named := found - {None}:
        return Unit(str(named.pop()), "as the headings say")
    for heading in filter(_OTHER_UNIT.search, headings):
        notes.add(
            f"took {heading!r} as metres, since its heading has no unit that we know; set unit"
        )
    return Unit("m", "since nothing names another unit")
