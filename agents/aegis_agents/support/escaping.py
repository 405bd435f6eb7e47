"""Keep a user's text as text in a spreadsheet, in Markdown and in LaTeX."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa mu nu xi pi rho sigma tau upsilon "
    "phi chi psi omega"
)
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "\N{MINUS SIGN}": "$-$",
    "\n": " ",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{unicodedata.lookup(f"GREEK SMALL LETTER {name}"): rf"$\{name}$" for name in _GREEK.split()},
    "\N{GREEK SMALL LETTER LAMDA}": r"$\lambda$",  # Unicode spells it without a b.
}


def csv_text(text: str) -> str:
    """With an apostrophe before anything that a spreadsheet would run as a formula."""
    return "'" + text if re.match(r"\s*[=+\-@']|[\t\r]", text) else text


def markdown_text(text: str) -> str:
    text = re.sub(r"([\\`*_\[\]|~$])", r"\\\1", text.replace("\n", " "))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def latex_text(text: str) -> str:
    escaped = "".join(_LATEX.get(sign, sign) for sign in text)
    return re.sub("-(?=-)", "-{}", escaped)  # LaTeX would join two hyphens into a dash.


def csv_row(cells: Iterable[object]) -> str:
    line = io.StringIO()
    safe = (csv_text(cell) if isinstance(cell, str) else cell for cell in cells)
    csv.writer(line, lineterminator="\r\n").writerow(safe)
    return line.getvalue()[:-2]
