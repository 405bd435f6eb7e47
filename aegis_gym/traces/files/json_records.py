"""Turn JSON records into the text of a table: JSON Lines, or an array of records."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterator
from typing import Any

from aegis_gym.scenario import limits

Keeps = Callable[[str], bool]
"""For a key, whether its value is kept whole even if it is a list or a long text."""


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(\[\s*)?\{\s*"', text[:1000]))


def flat_items(
    record: dict[str, Any], keeps: Keeps = lambda _key: False, prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    """Nested keys are joined by dots."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from flat_items(value, keeps, f"{prefix}{key}.")
        elif isinstance(value, list | str) and keeps(prefix + key):
            yield prefix + key, value
        else:  # Lists and long texts, such as prompts, are of no use here.
            short = " ".join(value[:80].split()) if isinstance(value, str) else value
            yield prefix + key, None if isinstance(value, list) else short


def _holds_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(one, dict) for one in value)


def _document(text: str) -> list[dict[str, Any]] | None:
    """The records of a file that is one array, or one object round such an array. None for JSON
    Lines."""
    is_array, first_line = text.lstrip().startswith("["), text.lstrip().partition("\n")[0].rstrip()
    if not is_array and first_line.endswith("}") and first_line != text.strip():
        return None
    try:
        whole = json.loads(text, parse_float=str)
    except (ValueError, RecursionError) as error:
        if is_array or first_line.endswith(("{", "[")):
            raise ValueError(f"is not valid JSON: {error}") from None
        return None
    found = {"": whole} if is_array else {k: one for k, one in whole.items() if _holds_records(one)}
    if len(found) > 1:
        raise ValueError(f"has several lists of records ({', '.join(found)}); keep only one")
    if is_array and not _holds_records(whole):
        raise ValueError("is a JSON array, but not all its items are records")
    return next(iter(found.values()), [whole])


def _lines(text: str, keeps: Keeps) -> tuple[list[dict[str, Any]], bool]:
    """A record for each line, and whether the last line was cut short."""
    lines, records = text.rstrip().split("\n"), list[dict[str, Any]]()
    for number, line in enumerate(lines, 1):
        try:
            record = json.loads(line, parse_float=str) if line.strip() else {}
            records.append(dict(flat_items(record, keeps)))
        except (ValueError, AttributeError, RecursionError):
            if number < len(lines) or number == 1 or line.rstrip().endswith("}"):
                raise ValueError(f"line {number} is no JSON object, as JSON Lines need") from None
    return records, len(records) < len(lines)


def _cell(value: Any) -> Any:
    """A list's floats are text, which must not get quotes."""
    return str(value).replace("'", "") if isinstance(value, list) else value


def table_of_json(text: str, keeps: Keeps) -> str:
    """A header, and then a line for each record."""
    if (whole := _document(text)) is None:
        records, is_cut = _lines(text, keeps)
    else:
        records, is_cut = [dict(flat_items(record, keeps)) for record in whole], False
    keys = list(dict.fromkeys(key for record in records for key in record))
    if len(keys) * len(records) > limits.MAX_TRACE_BYTES:
        raise ValueError(
            f"its records have {len(keys):,} different keys; keep those that are needed"
        )
    table = io.StringIO()
    writer = csv.writer(table, delimiter="\t", lineterminator="\n")
    writer.writerow(keys)
    writer.writerows(map(_cell, map(record.get, keys)) if record else () for record in records)
    return table.getvalue() + "?" * is_cut
