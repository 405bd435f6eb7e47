"""From a file's numbers to gain in dB, or to utilisation from 0 to 1."""

import re
from dataclasses import dataclass

from aegis_gym.scenario.trace_sections import ChannelTrace, LoadTrace, Trace
from aegis_gym.support.compiling import Array


@dataclass(frozen=True)
class Scale:
    """Which numbers of a file are possible, and how they become (number - zero) / unit."""

    low: float
    high: float
    zero: float
    unit: float
    setting: str
    """The setting that changes the range."""


def scale_of(trace: Trace, numbers: Array, heading: str, percent_signs: bool) -> Scale:
    if isinstance(trace, ChannelTrace):
        return Scale(*trace.valid_dbm, trace.reference_power_dbm, 1.0, "valid_dbm")
    assert isinstance(trace, LoadTrace)
    unit = "percent" if percent_signs else trace.unit or _evident_unit(numbers, heading.lower())
    full = 100.0 if unit == "percent" else 1.0
    return Scale(0.0, full, 0.0, full, "unit")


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
