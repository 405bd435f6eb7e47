"""The tables in a Markdown page. A comment such as `<!-- table: paper -->` stands above each."""

import re
from collections.abc import Sequence
from pathlib import Path

from tools.results.cells import Row

_NUMBER = re.compile(r"(return )?[-+]?\d")


def markdown(rows: Sequence[Row]) -> str:
    """A column is aligned to the right if it holds numbers, and is not the first."""
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [[row.get(heading, "") for heading in headings] for row in rows]
    alignments = ["---"]
    for column in list(zip(*lines, strict=True))[1:]:
        holds_numbers = all(_NUMBER.match(cell) for cell in column if cell)
        alignments.append("--:" if holds_numbers else "---")
    return "".join(f"| {' | '.join(cells)} |\n" for cells in (headings, alignments, *lines))


def put_table(page: Path, name: str, rows: Sequence[Row]) -> None:
    """Replace the table below its comment. The rest of the page stays as it is."""
    comment = f"<!-- table: {name} -->\n\n"
    before, found, rest = page.read_text(encoding="utf-8").partition(comment)
    if not found:
        raise ValueError(f"{page} lacks the line {comment.strip()}, with an empty line below it")
    after = re.sub(r"\A(\|.*\n)*", "", rest)
    page.write_text(before + comment + markdown(rows) + after, encoding="utf-8", newline="\n")
