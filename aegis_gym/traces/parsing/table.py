"""Read the wanted columns of one table: its rows, kept by `where` and told apart by `group_by`."""

import gc
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from aegis_gym.scenario.trace_sections import Log
from aegis_gym.support.compiling import Array
from aegis_gym.traces.files.unpacking import Part
from aegis_gym.traces.notes import Notes, TooLittleDataError
from aegis_gym.traces.parsing import sources
from aegis_gym.traces.parsing.blocks import Block, Column, Row
from aegis_gym.traces.parsing.layout import (
    Layout,
    Splitter,
    Wanted,
    missing_column,
    position_of,
)
from aegis_gym.traces.parsing.numbers import texts, tidy
from aegis_gym.traces.parsing.text_tables import Suffixes, rows_of_text, with_suffixes
from aegis_gym.traces.parsing.time_columns import joined_times, unused_half


class Records(NamedTuple):
    """Rows that a format's own reader has split into fields. Each is a sample."""

    header: list[str]
    rows: list[Row]


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    """Those that were wanted, but for the times."""
    headings: list[str]
    times: Column | None
    times_at: list[int]
    """The positions of the columns that the times were joined from."""
    lines: pd.Index
    groups: Array
    """For each row, the number of its recording."""
    layout: Layout
    first_rows: list[Row]

    @property
    def time_heading(self) -> str:
        return " ".join(map(self.layout.heading, self.times_at))

    @property
    def unused_half_of_times(self) -> str:
        """A sentence on a column of dates, or of times of day, that the times lack; or else ""."""
        return unused_half(self.layout, self.first_rows, self.times_at)


def _as_label(cell: str) -> str:
    return re.sub(r"^(\d+)\.0+$", r"\1", cell)


def _selected(block: Block, where: Sequence[tuple[int, set[str]]], notes: Notes) -> Block:
    keep = np.ones(len(block.rows), bool)
    for at, values in where:
        codes, labels = pd.factorize(texts(tidy(block.column(at))))
        keep &= np.array([_as_label(label) in values for label in labels], bool)[codes]
    notes.add("left out {} row(s) by where", (~keep).sum())
    return block.only(keep)


def _rows_of_records(
    records: Records, wanted: Sequence[Wanted]
) -> tuple[Layout, Iterable[Block], Suffixes]:
    header, rows = records
    found = [position_of(str(one.name), header) for one in wanted]
    positions = [at for at in found if at is not None]
    if len(positions) < len(wanted):
        raise missing_column(wanted, set(header))
    layout = Layout(Splitter("\t"), 0, positions, header, by_name=True, width=len(header))
    return layout, [Block(rows, 1 + np.arange(len(rows)))], {}


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Millions of short-lived rows would set it off again and again, to no end."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def wanted_times(log: Log) -> list[Wanted]:
    return [Wanted("time_column", name) for name in log.time_columns]


def read_table(
    source: Part | Records,
    wanted: Sequence[Wanted],
    log: Log,
    notes: Notes,
    could_be_values: Callable[[list[str]], bool],
    one_source: bool,
) -> Table:
    """The first of `wanted` holds the samples. With `one_source`, several are a doubt."""
    labels = [Wanted("group_by", name) for name in log.group_by or ()]
    everything = [*wanted, *labels, *(Wanted("where", name) for name in log.where or ())]
    if isinstance(source, Records):
        layout, blocks, suffixes = _rows_of_records(source, everything)
    else:
        layout, blocks, suffixes = rows_of_text(source, everything, log, notes, could_be_values)
    groups_at = layout.positions_of(everything, "group_by")
    allowed = [set(map(_as_label, tidy(list(values)))) for values in (log.where or {}).values()]
    where = list(zip(layout.positions_of(everything, "where"), allowed, strict=True))
    pieces: dict[int, list[str]] = {at: [] for at in layout.positions[: len(wanted)]}
    lines, groups = [], []
    numbers: dict[tuple[str, ...], int] = {}
    first_rows: list[Row] = []
    with _without_garbage_collection():
        for block in blocks:
            block = _selected(block, where, notes)
            if not block.rows:
                continue
            for at, own in pieces.items():
                own.append(
                    with_suffixes(block, at, suffixes[at]) if at in suffixes else block.joined(at)
                )
            keys = zip(*(tidy(block.column(at)) for at in groups_at), strict=True)
            own_groups = [numbers.setdefault(key, len(numbers)) for key in keys]
            groups.append(np.array(own_groups) if labels else np.zeros(len(block.rows), np.int64))
            lines.append(block.lines)
            alike = block.only(groups[-1] == groups[-1][0]).rows if one_source else block.rows
            first_rows = first_rows or list(alike[: sources.SAMPLE_ROWS])
            if one_source and log.group_by != ():
                sources.refuse_mixed(layout, alike, bool(log.time_columns))
    if not lines:
        which = " with the values in where" if where else ""
        raise TooLittleDataError(f"has no rows below its header{which}")
    index = pd.Index(np.concatenate(lines), copy=False)
    times_at = layout.positions_of(everything, "time_column")
    pairs = zip(layout.positions, wanted, strict=False)
    values_at = [at for at, column in pairs if column.setting != "time_column"]
    times = [Column(pieces[at], index) for at in times_at]
    return Table(
        columns=[Column(pieces[at], index) for at in values_at],
        headings=list(map(layout.heading, values_at)),
        times=joined_times(times, log) if times else None,
        times_at=times_at,
        lines=index,
        groups=np.concatenate(groups),
        layout=layout,
        first_rows=first_rows,
    )
