"""Read the wanted columns of one table: its rows, kept by `where` and told apart by `group_by`."""

import gc
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from aegis_gym.scenario.trace_sections import Coordinates, Log
from aegis_gym.support.compiling import Array
from aegis_gym.traces.files.unpacking import Part
from aegis_gym.traces.notes import Notes
from aegis_gym.traces.parsing import sources
from aegis_gym.traces.parsing.blocks import Block, Column, Row
from aegis_gym.traces.parsing.layout import (
    DATE_AND_CLOCK,
    HEAD_LINES,
    Layout,
    Wanted,
    find_layout,
    width_of,
)
from aegis_gym.traces.parsing.numbers import is_unit, is_value, texts, tidy
from aegis_gym.traces.parsing.rows import Rows

_A_TIME = re.compile(r"\d[-:/.T]\d\d[-:/._T]\d|^\s*1\d{9}")


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    headings: list[str]
    groups: Array
    """For each row, the number of its recording."""
    layout: Layout
    first_rows: list[Row]


def _check_alignment(
    layout: Layout, rows: list[Row], log: Log, could_be_values: Callable[[list[str]], bool]
) -> None:
    """Where header and rows differ in length, a heading need not stand above its column."""
    named, at = width_of(layout.header), layout.positions[0]
    sometimes_full = any(
        width_of(row) == named > layout.width and is_value(row[at]) for row in rows
    )
    rows = [row for row in rows if width_of(row) == layout.width]
    if not layout.by_name or not rows:
        return
    spaced, width = layout.splitter.spaced, layout.width
    for k, pair in enumerate(itertools.pairwise(rows[0])):
        if spaced and DATE_AND_CLOCK.fullmatch(" ".join(pair)):  # One field, unless named as two.
            width -= not re.search("dat[eu]|day|yy", layout.heading(k).lower())
    if spaced and named > width and not sometimes_full:
        raise ValueError(
            f"its header has {named} words but its rows have {width} fields, so the columns cannot "
            "be told apart; give them by position, from 1"
        )
    if named >= layout.width:
        return
    commas = layout.splitter.delimiter == "," and log.decimal != "."
    split_numbers = commas and not any(
        re.fullmatch(r"\s*-?\d*\.\d+\s*", one) for row in rows for one in row
    )
    split_numbers &= any(
        all(row[k].isdigit() for row in rows) for k in range(1, min(at + 2, layout.width))
    )
    anchored = all(_A_TIME.search(row[0]) and all(map(is_value, row[1 : at + 1])) for row in rows)
    shifts = range(at + 1, at + 1 + layout.width - named)
    rival = not anchored and any(could_be_values([row[k] for row in rows]) for k in shifts)
    if split_numbers or rival:
        raise ValueError(
            f"line {layout.first_row + 1} has more than the {named} field(s) of the header, and it "
            "cannot be told which are unnamed; give the columns by position, from 1, or if commas "
            'are no decimal marks set decimal to "."'
        )


def _as_label(cell: str) -> str:
    return re.sub(r"^(\d+)\.0+$", r"\1", cell)


def _selected(block: Block, where: Sequence[tuple[int, set[str]]], notes: Notes) -> Block:
    keep = np.ones(len(block.rows), bool)
    for at, values in where:
        codes, labels = pd.factorize(texts(tidy(block.column(at))))
        keep &= np.array([_as_label(label) in values for label in labels], bool)[codes]
    notes.add("left out {} row(s) by where", (~keep).sum())
    return block.only(keep)


def _has_unit_field(rows: list[Row], at: int) -> bool:
    """Whether a rate's unit stands in the field after it, as in iperf's output."""
    after = [row[at + 1] for row in rows if len(row) > at + 1]
    return sum(map(is_unit, after)) > len(after) / 2


def _is_rate(cells: Row) -> bool:
    return len(cells) == 2 and bool(re.search(r"\d", cells[0])) and is_unit(cells[1])


def _with_units(block: Block, at: int) -> str:
    """As `Block.joined`, with each cell's unit taken from the next field."""
    return "\0".join(
        row[at] + row[at + 1] if _is_rate(row[at : at + 2]) else row[at] for row in block.rows
    )


def read_table(
    part: Part,
    wanted: Sequence[Wanted],
    log: Log,
    notes: Notes,
    could_be_values: Callable[[list[str]], bool],
    one_source: bool,
) -> Table:
    """The first of `wanted` holds the samples. With `one_source`, several are a doubt."""
    text, delimiter = part.text or "", log.delimiter
    if not text or text.isspace():
        raise ValueError("is empty")
    head = [found[1] for found in itertools.islice(re.finditer(r"(.*)\n?", text), HEAD_LINES)]
    declared = re.fullmatch(r'"?sep=(.)"?', head[0])
    labels = [Wanted("group_by", name) for name in log.group_by or ()]
    everything = [*wanted, *labels, *(Wanted("where", name) for name in log.where or ())]
    shown = ["", *head[1:]] if declared else head
    layout = find_layout(shown, everything, delimiter or (declared[1] if declared else None))
    _check_alignment(
        layout, list(map(layout.splitter.split, head[layout.first_row :])), log, could_be_values
    )
    above = [line for line in head[: layout.first_row] if line.strip()]
    notes.add("skipped {} line(s) above the header", max(len(above) - 1, 0), part.first_line)
    if layout.by_name and (unnamed := layout.width - width_of(layout.header)) > 0:
        notes.add("took the last {} field(s) of each row as the unnamed ones", unnamed)

    columns_at, groups_at = (
        layout.positions[: len(wanted)],
        layout.positions[len(wanted) :][: len(labels)],
    )
    allowed = [set(map(_as_label, tidy(list(values)))) for values in (log.where or {}).values()]
    where = list(zip(layout.positions[len(wanted) + len(labels) :], allowed, strict=True))
    named = [
        at
        for at, one in zip(layout.positions, everything, strict=True)
        if not (one.name or "1").isdecimal()
    ]
    has_names = isinstance(log, Coordinates) or 0 in layout.positions[len(wanted) :]
    rows = Rows(layout, head, named or layout.positions[:1], has_names, notes)
    start = sum(len(line) + 1 for line in head[: layout.first_row])
    sample = list(map(layout.splitter.split, head[layout.first_row :]))
    unit_after = columns_at[0] if one_source and _has_unit_field(sample, columns_at[0]) else None
    pieces: list[list[str]] = [[] for _ in wanted]
    lines, groups, numbers, first_rows = [], [], dict[tuple[str, ...], int](), list[Row]()
    collecting = gc.isenabled()
    gc.disable()  # Millions of short-lived rows would set it off again and again, to no end.
    try:
        for block in rows.blocks(text, start, part.first_line + layout.first_row):
            block = _selected(block, where, notes)
            for column, at in zip(pieces, columns_at, strict=True):
                if block.rows:
                    has_unit_field = at == unit_after
                    column.append(_with_units(block, at) if has_unit_field else block.joined(at))
            keys = zip(*(tidy(block.column(at)) for at in groups_at), strict=True)
            own = [numbers.setdefault(key, len(numbers)) for key in keys]
            lines.append(block.lines)
            groups.append(
                np.array(own, np.int64) if labels else np.zeros(len(block.rows), np.int64)
            )
            if not (one_source or first_rows):
                first_rows = list(block.rows[: sources.SAMPLE_ROWS])
            if one_source and log.group_by != () and block.rows:
                alike = block.only(groups[-1] == groups[-1][0]).rows
                first_rows = first_rows or list(alike[: sources.SAMPLE_ROWS])
                sources.refuse_mixed(layout, alike, log.time_column is not None)
    finally:
        if collecting:
            gc.enable()
    if not pieces[0]:
        which = " with the values in where" if where else ""
        raise ValueError(f"has no rows below its header{which}")
    index = pd.Index(np.concatenate(lines), copy=False)
    headings = list(map(layout.heading, columns_at))
    return Table(
        [Column(one, index) for one in pieces], headings, np.concatenate(groups), layout, first_rows
    )
