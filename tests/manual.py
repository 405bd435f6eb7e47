"""Reading the manual: its pages, their code and their tables."""

import re

from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(name):
    (page,) = [page for page in PAGES if page.name == name]
    return page.read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(name), re.S | re.M)


def pages_with(language):
    return [page.name for page in PAGES if blocks(page.name, language)]


def prose(name):
    """The page on one line, so that a sentence is found wherever its lines break."""
    return " ".join(text_of(name).split())


def table_after(name, words):
    """The first table after the words: for each row's first cell, its cells by their column.

    Rows in bold are headings, and are left out.
    """
    text = text_of(name)
    return first_table_in(text[text.index(words) :])


def table_named(name, table):
    """One that `make results` writes."""
    return table_after(name, f"<!-- table: {table} -->")


def first_table_in(text):
    table = re.search(r"(^\|.*\n)+", text, re.M)[0]
    header, _, *rows = [cells_of(line) for line in table.splitlines()]
    return {
        row[0]: dict(zip(header[1:], row[1:], strict=True))
        for row in rows
        if not row[0].startswith("**")
    }


def cells_of(line):
    return [cell.strip().replace("`", "") for cell in line.split("|")[1:-1]]


def numbers_in(text):
    return [float(number) for number in re.findall(r"[-+]?\d+(?:\.\d+)?", text)]
