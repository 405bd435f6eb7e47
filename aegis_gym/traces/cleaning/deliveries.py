"""Mahimahi's link traces: each line is a millisecond at which one packet can be delivered."""

import numpy as np
import pandas as pd

from aegis_gym.scenario.limits import MAX_TRACE_SLOTS
from aegis_gym.scenario.trace_sections import ChannelTrace
from aegis_gym.support.compiling import Array
from aegis_gym.traces.cleaning.values import numbers_in
from aegis_gym.traces.notes import Notes
from aegis_gym.traces.parsing.numbers import measurements
from aegis_gym.traces.replay import Stretches

_PACKET_BITS = 8 * 1500
_FEWEST_RISING_ROWS = 20


def _only_rises(numbers: Array) -> bool:
    return bool(numbers[0] >= 0 and (np.diff(numbers) >= 0).all() and numbers[-1] > numbers[0])


def refuse_rising_column(cells: pd.Series) -> None:
    """A long column that never falls is a list of times or a counter, and no measurement."""
    if len(cells) < _FEWEST_RISING_ROWS:
        return
    if (np.diff(measurements(cells.iloc[:1000].astype(object))) < 0).any():
        return
    numbers = measurements(cells).dropna().to_numpy()
    if np.unique(numbers).size >= _FEWEST_RISING_ROWS / 2 and _only_rises(numbers):
        raise ValueError(
            "its numbers only rise, so they seem to be times and no measurements. For a Mahimahi "
            'trace, set quantity = "throughput" and unit = "mahimahi"; if they are measurements, '
            "set column = 1"
        )


def read_deliveries(cells: pd.Series, trace: ChannelTrace, notes: Notes) -> Stretches:
    """The throughput in each `period_s`. A period with no packet is an outage, not a gap."""
    times_ms = numbers_in(cells, "times", trace, True, notes).dropna()
    if not _only_rises(times_ms.to_numpy()):
        line = times_ms.index[(times_ms.diff() < 0).argmax()]
        raise ValueError(f"line {line}: the milliseconds of a Mahimahi trace must rise from 0 on")
    assert trace.period_s is not None
    period_ms, last_ms = 1000 * trace.period_s, times_ms.iloc[-1]
    if last_ms / period_ms > MAX_TRACE_SLOTS:
        raise ValueError(f"lasts {last_ms / 1000:g} s, which is too many periods; raise period_s")
    packets = np.bincount(np.floor(times_ms.to_numpy() / period_ms + 1e-9).astype(np.int64))
    # The last period is whole if no more of it is missing than lies between two packets.
    missing_ms = packets.size * period_ms - last_ms
    if missing_ms > min(times_ms.diff().max(), period_ms / 2):
        notes.add("left out {} packet(s) after the last whole period", packets[-1])
        packets = packets[:-1]
    if packets.size < 2:
        raise ValueError(f"lasts {last_ms / 1000:g} s, which is less than two of period_s")
    notes.took_unit("times", "ms of 1,500-byte packets", "as the setting unit says")
    return [(np.arange(packets.size) * trace.period_s, packets * _PACKET_BITS / trace.period_s)]
