"""Put the recordings of several files on one clock, for users who replay the same period."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from aegis_gym.scenario.trace_sections import PositionTrace
from aegis_gym.support.compiling import Array
from aegis_gym.traces.notes import Notes
from aegis_gym.traces.parsing.blocks import Column
from aegis_gym.traces.parsing.dates import CLOCK
from aegis_gym.traces.parsing.times import read_times_s
from aegis_gym.traces.replay import ClockSample, Recording

_SAMPLE_ROWS = 300


def clock_sample(times: Column, heading: str, times_s: Array) -> ClockSample:
    rows = np.flatnonzero(np.isfinite(times_s))[:_SAMPLE_ROWS]
    return ClockSample(heading, times.cells().iloc[rows].tolist(), times_s[rows])


def on_one_clock(recordings: list[Recording], trace: PositionTrace) -> list[Recording]:
    """Each table's times were read from its own first one. To find how the tables lie to each
    other, some times of all of them are read again as one column."""
    clocks = list({id(one.clock): one.clock for one in recordings if one.clock}.values())
    if clocks and (simulated := [one for one in recordings if one.stretches and not one.clock]):
        simulated[0].notes.add("took its time 0 as the earliest time in the tables beside it")
    if len(clocks) < 2:
        return recordings
    cells, advice = [cell for one in clocks for cell in one.cells], "set time_format or time_unit"
    try:
        joint = Column(["\0".join(cells)], pd.RangeIndex(len(cells)))
        joint_s = read_times_s(joint, clocks[0].heading, trace, Notes())
    except ValueError as error:
        joint_s, advice = np.full(len(cells), np.nan), str(error)
    starts_s, parts = {}, np.split(joint_s, np.cumsum([len(one.cells) for one in clocks])[:-1])
    for clock, part_s in zip(clocks, parts, strict=True):
        if not np.ptp(part_s - clock.times_s) < 0.01:
            raise ValueError(
                f"simultaneous needs one clock for all files, but their times differ in form; "
                f"{advice}"
            )
        starts_s[id(clock)] = float(part_s[0] - clock.times_s[0])
    if re.fullmatch(CLOCK, cells[0]):  # Times of day have no date, so all files are of one day.
        starts_s = {key: start_s % 86400 for key, start_s in starts_s.items()}
    return [
        replace(
            one,
            clock=None,
            stretches=[(t + starts_s.get(id(one.clock), 0), at) for t, at in one.stretches],
        )
        for one in recordings
    ]
