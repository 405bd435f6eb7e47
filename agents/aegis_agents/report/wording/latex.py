"""A table as LaTeX for the booktabs package, in parts that fit a page of an IEEE paper."""

import re
import textwrap
from dataclasses import dataclass

from aegis_agents.report.wording.formats import GROUP_NAMES, Table
from aegis_agents.support.escaping import latex_text

COLUMN_PT = 252
PAGE_PT = 516
"""The width of one column of an IEEE paper, and of both."""
_LINES_ON_A_PAGE = 55
_PADDING_PT = 2.5
"""On each side of a column."""
_WIDEST_CELL_PT = 130
_WIDEST_NAME_IN_A_COLUMN_PT = 85
_WIDEST_WORD_OF_A_HEADING_PT = 60

_WIDTHS_PT = {
    **dict.fromkeys("MW@", 8.8),
    **dict.fromkeys("m%#±\N{MINUS SIGN}", 7.1),
    **dict.fromkeys("ABCDEFGHIJKLNOPQRSTUVXYZw+=<>&", 6.8),
    **dict.fromkeys("bdhknpquvxy", 4.8),
    **dict.fromkeys("0123456789aegosz/*_c", 4.3),
    **dict.fromkeys("frt()", 3.4),
    **dict.fromkeys("j-' []!:;", 2.9),
    **dict.fromkeys("il.,", 2.4),
}
"""At 8 pt, no character is wider than this in Computer Modern or in Times."""
_OTHER_WIDTH_PT = 8.8
_HYPHEN_AS_MINUS = re.compile(r"(?:(?<![\w-])|(?<=\de))-(?=\d|inf\b)")


def width_pt(text: str) -> float:
    return sum(_WIDTHS_PT.get(character, _OTHER_WIDTH_PT) for character in text)


def _wrapped(text: str, most_pt: float) -> list[str]:
    """The text in lines that are no wider than `most_pt`."""
    for characters in range(len(text), 1, -1):
        lines = textwrap.wrap(text, characters)
        if all(width_pt(line) <= most_pt for line in lines):
            return lines
    return list(text)


@dataclass(frozen=True)
class _Column:
    """Its heading and each of its cells are lists of lines."""

    heading: list[str]
    cells: list[list[str]]

    @property
    def width_pt(self) -> float:
        lines = [line for cell in (self.heading, *self.cells) for line in cell]
        return max(map(width_pt, lines), default=0)


def _column(heading: str, cells: list[str], most_pt: float) -> _Column:
    """A heading that is wider than the cells takes several lines."""
    cell_lines = [_wrapped(cell, most_pt) for cell in cells]
    cells_pt = _Column([], cell_lines).width_pt
    word_pt = max(map(width_pt, heading.split()), default=0)
    heading_pt = max(cells_pt, min(word_pt, _WIDEST_WORD_OF_A_HEADING_PT))
    return _Column(_wrapped(heading, heading_pt), cell_lines)


def _typeset(numbers: str) -> str:
    return _HYPHEN_AS_MINUS.sub("\N{MINUS SIGN}", numbers).replace(" ± ", "±")


def _filled_from_the_left(columns: list[_Column], room_pt: float) -> list[list[_Column]]:
    parts: list[list[_Column]] = []
    left_pt = 0.0
    for column in columns:
        needed_pt = column.width_pt + 2 * _PADDING_PT
        if needed_pt > left_pt:
            parts.append([])
            left_pt = room_pt
        parts[-1].append(column)
        left_pt -= needed_pt
    return parts


def _in_even_parts(columns: list[_Column], room_pt: float) -> list[list[_Column]]:
    """As few parts as fit, with the widest one as narrow as it can be."""
    parts = _filled_from_the_left(columns, room_pt)
    for less_pt in range(int(room_pt), 0, -10):
        narrower = _filled_from_the_left(columns, less_pt)
        if len(narrower) > len(parts):
            break
        parts = narrower
    return parts


def _cell(lines: list[str], side: str, anchor: str) -> str:
    """`side` is l or r. `anchor` is t or b: which of several lines is level with the row."""
    text = r"\\".join(map(latex_text, lines))
    if len(lines) <= 1:
        return text
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{side}@{{}}}}{text}\end{{tabular}}"


def _row(cells: list[list[str]], anchor: str) -> str:
    name, *values = cells
    texts = [_cell(name, "l", anchor), *(_cell(value, "r", anchor) for value in values)]
    return " & ".join(texts) + r" \\"


def _tabular(columns: list[_Column], groups: list[str]) -> str:
    """The first column has the rows' names."""
    lines = [
        rf"\begin{{tabular}}{{@{{}}l{'r' * (len(columns) - 1)}@{{}}}}",
        r"\toprule",
        _row([column.heading for column in columns], "b"),
    ]
    for row, group in enumerate(groups):
        if row == 0 or group != groups[row - 1]:
            lines.append(r"\midrule")
            if group:
                name = GROUP_NAMES[group]
                lines.append(
                    rf"\multicolumn{{{len(columns)}}}{{@{{}}l@{{}}}}{{\emph{{{name}}}}} \\"
                )
        lines.append(_row([column.cells[row] for column in columns], "t"))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def _file(comments: list[str], tabulars: list[str]) -> str:
    """One box, with the tabulars below each other."""
    body = "\n\\\\ \\addlinespace[2ex]\n".join(tabulars)
    if len(tabulars) > 1:
        body = "\n".join([r"\begin{tabular}{@{}l@{}}", body, r"\end{tabular}"])
    lines = [" ".join(["%", *comment.split()]) for comment in comments]
    lines.append(rf"{{\footnotesize\setlength{{\tabcolsep}}{{{_PADDING_PT}pt}}%")
    return "\n".join([*lines, body + "}%", ""])


def _tabulars_by_file(table: Table) -> list[list[str]]:
    rows = table.rows()
    groups = [row.group for row in rows]
    name_pt = _WIDEST_NAME_IN_A_COLUMN_PT if table.is_main else _WIDEST_CELL_PT
    names = _column(table.heading_of_names, [row.name for row in rows], name_pt)
    values = [
        _column(_typeset(heading), [_typeset(row.values[k]) for row in rows], _WIDEST_CELL_PT)
        for k, heading in enumerate(table.headings_of_values)
    ]
    if table.is_main:  # Its first columns matter most, so they get a file of their own.
        parts = _filled_from_the_left(values, COLUMN_PT - names.width_pt)
        parts_in_a_file = 1
    else:
        parts = _in_even_parts(values, PAGE_PT - names.width_pt)
        heading_lines = max(len(column.heading) for column in values)
        lines = sum(map(len, names.cells)) + heading_lines + 2 * len(set(groups))
        parts_in_a_file = max(_LINES_ON_A_PAGE // lines, 1)
    tabulars = [_tabular([names, *part], groups) for part in parts]
    return [tabulars[k : k + parts_in_a_file] for k in range(0, len(tabulars), parts_in_a_file)]


def part_name(table: Table, number: int) -> str:
    return f"{table.name}.tex" if number == 1 else f"{table.name}-part{number}.tex"


def latex_files(table: Table) -> dict[str, str]:
    """The text of each file by its name. A table that is too wide is split by columns. Its parts
    stand below each other, and what a page cannot hold goes into further files."""
    by_file = _tabulars_by_file(table)
    files = {}
    for number, tabulars in enumerate(by_file, 1):
        comments = [f"{table.title}. {table.caption}"]
        if number < len(by_file):
            comments.append(f"Further columns are in {part_name(table, number + 1)}.")
        files[part_name(table, number)] = _file(comments, tabulars)
    return files
