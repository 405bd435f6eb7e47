"""Find a table in a text: its layout, its rows, and the fields that continue a cell."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from aegis_gym.scenario.trace_sections import Coordinates, Log
from aegis_gym.traces.files.json_records import is_json, table_of_json
from aegis_gym.traces.files.unpacking import Part
from aegis_gym.traces.files.unread import unread_format
from aegis_gym.traces.notes import Notes, TooLittleDataError
from aegis_gym.traces.parsing.blocks import Block, Row
from aegis_gym.traces.parsing.layout import (
    DATE_AND_CLOCK,
    HEAD_LINES,
    Layout,
    Wanted,
    find_layout,
    key_of,
    width_of,
)
from aegis_gym.traces.parsing.numbers import is_unit, is_value
from aegis_gym.traces.parsing.rows import Rows

_A_TIME = re.compile(r"\d[-:/.T]\d\d[-:/._T]\d|^\s*1\d{9}")


Suffixes = dict[int, Callable[[str], bool]]
"""For a column whose cells go on in the next field, how to tell such a field."""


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


def _is_followed_by(rows: list[Row], at: int, is_suffix: Callable[[str], bool]) -> bool:
    after = [row[at + 1] for row in rows if len(row) > at + 1]
    return sum(map(is_suffix, after)) > len(after) / 2


def _is_east_or_west(cell: str) -> bool:
    return cell.strip().lower() in ("e", "w")


def _is_north_or_south(cell: str) -> bool:
    return cell.strip().lower() in ("n", "s")


def _suffixes(rows: list[Row], wanted: Sequence[Wanted], layout: Layout) -> Suffixes:
    """iperf writes a rate's unit into the next field, and GPS loggers write a compass letter."""
    tests: dict[str, list[Callable[[str], bool]]]
    tests = {"column": [is_unit], "longitude_column": [_is_east_or_west, _is_north_or_south]}
    found = dict(zip(layout.positions, tests.get(wanted[0].setting, []), strict=False))
    return found if all(_is_followed_by(rows, *pair) for pair in found.items()) else {}


def with_suffixes(block: Block, at: int, is_suffix: Callable[[str], bool]) -> str:
    """As `Block.joined`, with the next field added to each number that it belongs to."""
    cells = []
    for row in block.rows:
        belongs = len(row) > at + 1 and re.search(r"\d", row[at]) and is_suffix(row[at + 1])
        cells.append(row[at] + row[at + 1] if belongs else row[at])
    return "\0".join(cells)


def _as_text_table(part: Part, log: Log) -> Part:
    text = part.text or ""
    if not text or text.isspace():
        raise TooLittleDataError("is empty")
    if text.startswith("<?xml"):
        raise unread_format("XML", "CSV")
    if not is_json(text):
        return part
    of_points = key_of(getattr(log, "position_column", None) or "")
    table = table_of_json(text, keeps=lambda key: bool(of_points) and key_of(key) == of_points)
    return replace(part, text=table, first_line=0)


def rows_of_text(
    part: Part,
    wanted: Sequence[Wanted],
    log: Log,
    notes: Notes,
    could_be_values: Callable[[list[str]], bool],
) -> tuple[Layout, Iterable[Block], Suffixes]:
    part = _as_text_table(part, log)
    text = part.text or ""
    head = [found[1] for found in itertools.islice(re.finditer(r"(.*)\n?", text), HEAD_LINES)]
    declared = re.fullmatch(r'"?sep=(.)"?', head[0])
    shown = ["", *head[1:]] if declared else head
    layout = find_layout(shown, wanted, log.delimiter or (declared[1] if declared else None))
    sample = list(map(layout.splitter.split, head[layout.first_row :]))
    _check_alignment(layout, sample, log, could_be_values)
    above = [line for line in head[: layout.first_row] if line.strip()]
    notes.add("skipped {} line(s) above the header", max(len(above) - 1, 0), part.first_line)
    if layout.by_name and (unnamed := layout.width - width_of(layout.header)) > 0:
        notes.add("took the last {} field(s) of each row as the unnamed ones", unnamed)
    named = [
        at
        for at, one in zip(layout.positions, wanted, strict=True)
        if not (one.name or "1").isdecimal()
    ]
    labels_at = layout.positions_of(wanted, "group_by") + layout.positions_of(wanted, "where")
    has_coordinates = isinstance(log, Coordinates)
    has_names = has_coordinates or 0 in labels_at
    named = named or layout.positions[:1]
    rows = Rows(layout, head, named, has_names, has_coordinates, notes)
    start = sum(len(line) + 1 for line in head[: layout.first_row])
    blocks = rows.blocks(text, start, part.first_line + layout.first_row)
    return layout, blocks, _suffixes(sample, wanted, layout)
