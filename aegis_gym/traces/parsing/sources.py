"""Notice when one file holds the samples of several users or machines."""

import re
from collections.abc import Sequence

import numpy as np

from aegis_gym.traces.parsing.blocks import Row
from aegis_gym.traces.parsing.layout import Layout, key_of
from aegis_gym.traces.parsing.numbers import is_value, measurements, texts, tidy

SAMPLE_ROWS = 3000
_NAMES_A_SOURCE = re.compile(
    r"(imsi|imei|ue|host(name)?|machine|node|device|instance|vm|pod|container|server)(id|name|no)?"
    r"|(user|client|car|vehicle|phone)(id|name)"
)
_COUNTS_TIME = re.compile(
    r"(milli|micro)?(s|secs?|seconds?)|[mun]s|min(ute)?s?|hours?|(week)?days?|(sub)?frame|slot|sfn"
)


def several_sources(name: str, evidence: str) -> ValueError:
    return ValueError(
        f'{evidence}, so the file seems to hold several sources. Set group_by = "{name}" to make '
        "each a recording, or where to keep one; group_by = [] says that it holds only one"
    )


def _cycles(labels: Sequence[str]) -> bool:
    """Whether the labels come in rounds that each have nearly all of them, in any order."""
    kinds, rounds, current = len(set(labels)), 1, set[str]()
    if not 2 <= kinds <= len(labels) / 4:
        return False
    for label in labels:
        if label in current:
            rounds, current = rounds + 1, set()
        current.add(label)
    return len(labels) / rounds >= max(1.8 if len(labels) > 30 else 2, 0.75 * kinds)


def other_columns(layout: Layout, rows: Sequence[Row]) -> list[tuple[str, list[str]]]:
    """The name and the cells of each column that is not wanted."""
    columns = (at for at in range(layout.width) if at not in layout.positions)
    return [(layout.name_of(at), [row[at].strip() for row in rows]) for at in columns]


def numeric_columns(layout: Layout, rows: Sequence[Row]) -> list[str]:
    """The columns that are not wanted and hold numbers, but for one that numbers the rows."""
    found = []
    for name, cells in other_columns(layout, rows[:100]):
        numbers = measurements(texts(tidy(cells)))
        is_numeric = sum(map(is_value, cells)) > len(cells) / 2 and numbers.notna().any()
        if is_numeric and not (numbers.diff().iloc[1:] == 1).all():
            found.append(name)
    return found


def refuse_mixed(layout: Layout, rows: Sequence[Row], timed: bool) -> None:
    """Raise if a label column cycles or, being named for a source, changes. With times, sources
    that follow each other whole are told apart by those."""
    if set(range(layout.width)) <= set(layout.positions):
        return
    sample = other_columns(layout, rows[:SAMPLE_ROWS])
    for name, labels in sorted(
        sample, key=lambda one: not _NAMES_A_SOURCE.fullmatch(key_of(one[0]))
    ):
        shown = ", ".join(list(dict.fromkeys(labels))[:3])
        switches = sum(map(str.__ne__, labels, labels[1:]))
        if _NAMES_A_SOURCE.fullmatch(key_of(name)) and switches > 0.1 * len(labels) + 1:
            raise several_sources(name, f"the column {name!r} keeps changing ({shown:.60}, ...)")
        measured = any(re.fullmatch(r"-\d+|.*\d[.,]\d*[1-9]\d*", one) for one in labels[:50])
        measured &= all(one.count(".") < 2 for one in labels[:50])
        if not (measured or _COUNTS_TIME.fullmatch(key_of(name))) and _cycles(labels):
            raise several_sources(name, f"the column {name!r} cycles ({shown:.60}, ...)")
    for at in range(0 if timed else layout.width):
        name = layout.heading(at)
        named = at not in layout.positions and _NAMES_A_SOURCE.fullmatch(key_of(name))
        if named and len(labels := list(dict.fromkeys(row[at].strip() for row in rows))) > 1:
            raise several_sources(name, f"the column {name!r} changes ({labels[0]}, {labels[1]})")


def likely_label(layout: Layout, rows: Sequence[Row], times_at: Sequence[int]) -> str | None:
    """The column with the fewest values that tells rows of one time apart."""
    times, found = [tuple(row[at] for at in times_at) for row in rows], {}
    for name, labels in other_columns(layout, rows):
        if len(set(zip(times, labels, strict=True))) > np.mean([len(rows), len(set(times))]):
            found[name] = len(set(labels))
    return min(found, key=found.__getitem__, default=None)
