"""From a file's numbers to gain or SINR in dB, throughput in bit/s, or utilisation from 0 to 1."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aegis_gym.scenario.trace_sections import ChannelTrace, LoadTrace, Trace
from aegis_gym.support.compiling import Array

_SINR_DB = (-40.0, 70.0)
_MOST_BITS_PER_HZ = 60
_BPS = {"bps": 1.0, "kbps": 1e3, "mbps": 1e6, "gbps": 1e9}


@dataclass(frozen=True)
class Scale:
    """Which numbers of a file are possible, and what becomes of them."""

    low: float
    high: float
    convert: Callable[[Array], Array]
    setting: str
    """The setting that changes the range."""


def _sinr(trace: ChannelTrace, numbers: Array, words: str) -> Scale:
    evident = re.search("(?<![a-z])db(?![a-z])", words.lower()) or (numbers < 0).mean() > 0.01
    if not (trace.unit or evident):
        raise ValueError(
            f'SINR such as {numbers[0]:g} may be in dB or not; set unit to "db" or "linear"'
        )
    if trace.unit == "linear":
        low, high = (10 ** (end / 10) for end in _SINR_DB)
        return Scale(low, high, lambda ratios: 10 * np.log10(ratios), "unit")
    return Scale(*_SINR_DB, lambda db: db, "unit")


def _throughput(trace: ChannelTrace, words: str) -> Scale:
    found = re.search(
        r"(?:(?<![A-Za-z])|(?=[KMG]))([kKmMgG]?)(?:bps|bits?[/_p]?s|b/s)(?![a-z])", words
    )
    if not (unit := trace.unit or (found and f"{found[1].lower()}bps")):
        raise ValueError(
            f"the heading does not show the throughput's unit; set unit to one of {', '.join(_BPS)}"
        )
    most = _MOST_BITS_PER_HZ * (trace.bandwidth_hz or 0) / _BPS[unit]
    return Scale(0.0, most, lambda rates: rates * _BPS[unit], "unit and bandwidth_hz")


def _utilisation(trace: LoadTrace, numbers: Array, heading: str, percent_signs: bool) -> Scale:
    words = re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).lower()
    if trace.idle is None and re.search(
        r"idle|(?<![a-z])(idl|free|unused)(?![a-z])|^\W*id$", words
    ):
        raise ValueError(
            f"the column {heading!r} seems to be the idle share; set idle to true to take the rest "
            "as the load, or to false"
        )
    unit = "percent" if percent_signs else trace.unit or _evident_unit(numbers, words)
    full = 100.0 if unit == "percent" else 1.0
    return Scale(0.0, full, lambda used: (full - used if trace.idle else used) / full, "unit")


def scale_of(
    trace: Trace, numbers: Array, heading: str, first_cell: str, percent_signs: bool
) -> Scale:
    if isinstance(trace, LoadTrace):
        return _utilisation(trace, numbers, heading, percent_signs)
    assert isinstance(trace, ChannelTrace)
    words = f"{heading} {first_cell}"
    if trace.quantity == "rsrp":
        return Scale(*trace.valid_dbm, lambda dbm: dbm - trace.reference_power_dbm, "valid_dbm")
    return _sinr(trace, numbers, words) if trace.quantity == "sinr" else _throughput(trace, words)


def _evident_unit(numbers: Array, heading: str) -> str:
    plausible = numbers[(numbers >= 0) & (numbers <= 100)]
    above_one = (plausible > 1.5).mean() if plausible.size else 1.0
    if above_one >= 0.1 or (above_one > 0 and re.search("percent|pct|%", heading)):
        return "percent"
    if above_one == 0 and re.search("(?<![a-z])(frac|fraction|ratio)(?![a-z])", heading):
        return "fraction"
    raise ValueError(
        f"values such as {plausible[0]:g} may be fractions or percentages of full load; "
        'set unit to "fraction" or "percent"'
    )
