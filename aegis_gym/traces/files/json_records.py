"""Turn JSON records into the text of a table: JSON Lines, or an array of records."""

import csv
import io
import json
import re
from collections.abc import Iterator
from typing import Any

from aegis_gym.scenario import limits


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(\[\s*)?\{\s*"', text[:1000]))


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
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


def _lines(text: str) -> tuple[list[dict[str, Any]], bool]:
    """A record for each line, and whether the last line was cut short."""
    lines, records = text.rstrip().split("\n"), list[dict[str, Any]]()
    for number, line in enumerate(lines, 1):
        try:
            records.append(dict(_flat(json.loads(line, parse_float=str))) if line.strip() else {})
        except (ValueError, AttributeError, RecursionError):
            if number < len(lines) or number == 1 or line.rstrip().endswith("}"):
                raise ValueError(f"line {number} is no JSON object, as JSON Lines need") from None
    return records, len(records) < len(lines)


def table_of_json(text: str) -> str:
    """A header, and then a line for each record. Nested keys are joined by dots."""
    if (whole := _document(text)) is None:
        records, is_cut = _lines(text)
    else:
        records, is_cut = [dict(_flat(one)) for one in whole], False
    keys, table = list(dict.fromkeys(key for one in records for key in one)), io.StringIO()
    if len(keys) * len(records) > limits.MAX_TRACE_BYTES:
        raise ValueError(
            f"its records have {len(keys):,} different keys; keep those that are needed"
        )
    writer = csv.writer(table, delimiter="\t", lineterminator="\n")
    writer.writerows([keys, *(map(one.get, keys) if one else () for one in records)])
    return table.getvalue() + "?" * is_cut
