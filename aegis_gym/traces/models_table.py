"""Read a table with a row for each model, from any file that a trace could be in."""

import difflib
import math
import re
import warnings
from pathlib import Path
from typing import Any

from aegis_gym.scenario.limits import MAX_SCENARIO_BYTES, MAX_VARIANTS
from aegis_gym.scenario.models import Model
from aegis_gym.scenario.trace_sections import Log
from aegis_gym.support.text import read_bytes
from aegis_gym.traces.files.unpacking import Part, Unpacker
from aegis_gym.traces.notes import Notes
from aegis_gym.traces.parsing.layout import (
    Layout,
    MissingColumnError,
    Wanted,
    key_of,
    position_of,
)
from aegis_gym.traces.parsing.numbers import MISSING_MARKS, grouped_numbers, texts, tidy
from aegis_gym.traces.parsing.text_tables import rows_of_text

_REQUIRED = (
    Wanted("models_file", "server_ms"),
    Wanted("group_by", "name"),  # As a label, it may hold any word.
    Wanted("models_file", "accuracy"),
    Wanted("models_file", "input_bytes"),
)
_UNSET = {mark for mark in MISSING_MARKS if not mark.endswith(("!", "inf"))}
"""A formula that failed, as in #DIV/0!, does not say that a model has no such time."""
_OWN_UNIT = {"input_bytes": r"\s*(b|bytes?)$", "accuracy": "$"}
_RANGE = re.compile(r"\[\s*(.+?)(?:, |;)\s*(.+?)\s*\]|(\d[\d.,' ]*?)\s*(?:-|to)\s*(\d[\d.,' ]*)")
_NUMBER = re.compile(r"[-+]?(?=[.,]?\d)([1-9]\d{0,2}([.,' ]\d{3})+|\d*)([.,]\d*)?(e[-+]?\d+)?")
_MAY_BE_WHOLE = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ]\d{3})*")
_LAST_MARK = re.compile(r".*([.,])")


def _positions(layout: Layout, path: Path) -> dict[str, int]:
    """Where each field's column is. A misspelled heading must not lose a column in silence."""
    found = {name: position_of(name, layout.header) for name in Model.model_fields}
    positions = {name: at for name, at in found.items() if at is not None}
    others = [cell.strip() for at, cell in enumerate(layout.header) if at not in positions.values()]
    absent = {key_of(name): name for name in found.keys() - positions.keys()}
    for heading in others:
        if near := difflib.get_close_matches(key_of(heading), absent, n=1, cutoff=0.75):
            raise ValueError(
                f"has a column {heading!r}, which we do not read; did you mean {absent[near[0]]}?"
            )
    if unread := [heading for heading in others if heading]:
        warnings.warn(f"{path}: the column(s) {', '.join(unread)} are not read", stacklevel=1)
    return positions


def _number_texts(name: str, cell: str) -> list[str]:
    """One for a number, two for a range, and none for anything else."""
    cell = re.sub(_OWN_UNIT.get(name, r"\s*ms$"), "", cell)
    ends = name == "input_bytes" and _RANGE.fullmatch(cell)
    parts = [end for end in ends.groups() if end] if ends else [cell]
    return parts if all(map(_NUMBER.fullmatch, parts)) else []


def _parse_numbers(rows: list[dict[str, Any]], lines: list[int]) -> None:
    """Replace each cell that is a number. Any other stays as it is, for `Model` to refuse. All
    cells share one decimal mark, so an accuracy of 0,5 shows that 25.000 is a whole number."""
    places = []
    parts: list[str] = []
    part_lines = []
    for row, line in zip(rows, lines, strict=True):
        for name in [name for name in row if name != "name"]:
            (cell,) = tidy([row[name]])
            if cell in _UNSET:
                del row[name]
            elif own := _number_texts(name, cell):
                places.append((row, name, slice(len(parts), len(parts) + len(own))))
                parts += own
                part_lines += [line] * len(own)
    fractions = [part for part in parts if not _MAY_BE_WHOLE.fullmatch(part)]
    decimals = {found[1]: part for part in fractions if (found := _LAST_MARK.match(part))}
    if len(decimals) > 1:
        raise ValueError(f"has two decimal marks, in {' and '.join(decimals.values())}; use one")
    try:
        numbers = grouped_numbers(texts(parts, part_lines), None).tolist()
    except ValueError as error:
        doubt = str(error).partition(";")[0]
        raise ValueError(f"{doubt}; write it with no separator, or with more digits") from None
    for row, name, own_parts in places:
        values = numbers[own_parts]
        if not any(map(math.isnan, values)):
            row[name] = values if len(values) > 1 else values[0]


def _rows_of(part: Part, path: Path) -> list[dict[str, Any]]:
    notes = Notes(*part.notes)
    log = Log(files=(str(path),))
    layout, blocks, _suffixes = rows_of_text(part, _REQUIRED, log, notes, lambda _cells: True)
    positions = _positions(layout, path)
    rows, lines = [], []
    for block in blocks:
        for cells, line in zip(block.rows, block.lines.tolist(), strict=True):
            rows.append({name: cells[at] for name, at in positions.items() if at < len(cells)})
            lines.append(line)
        if len(rows) > MAX_VARIANTS:
            raise ValueError(f"has over {MAX_VARIANTS} models, which is the limit")
    if not rows:
        raise ValueError("has no rows below its header")
    _parse_numbers(rows, lines)
    for note in notes.lines():
        warnings.warn(f"{path}: {note}", stacklevel=1)
    return rows


def read_models(path: Path) -> list[dict[str, Any]]:
    """The fields of each model. In a workbook, exactly one sheet must have their columns."""
    tables = {}
    fault = "holds no table"
    for part in Unpacker(None).parts(read_bytes(path, MAX_SCENARIO_BYTES)):
        try:
            if part.text is not None:
                tables[part.name] = _rows_of(part, path)
        except MissingColumnError as error:
            fault = str(error).replace(" (the setting models_file)", "")
            fault = fault.replace(" (the setting group_by)", "")
    if len(tables) > 1:
        raise ValueError(f"has models in {' and in '.join(tables)}; keep only one table")
    if not tables:
        raise ValueError(fault)
    return tables.popitem()[1]
