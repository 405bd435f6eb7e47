"""A Markdown extension that gives each cell of a wide table its column's heading.

docs/style.css then shows each row of such a table as a list, where the screen is too narrow for it.
"""

from xml.etree.ElementTree import Element

from markdown import Extension, Markdown
from markdown.treeprocessors import Treeprocessor

_MOST_COLUMNS_ON_A_PHONE = 2
_AFTER_INLINE_PATTERNS = 15


class _Labeller(Treeprocessor):
    def run(self, root: Element) -> None:
        for table in root.iter("table"):
            headings = ["".join(cell.itertext()) for cell in table.iter("th")]
            if len(headings) <= _MOST_COLUMNS_ON_A_PHONE:
                continue
            for row in table.iterfind("tbody/tr"):
                for heading, cell in zip(headings, row, strict=True):
                    cell.set("data-label", heading)


class TableLabels(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.treeprocessors.register(_Labeller(md), "table_labels", _AFTER_INLINE_PATTERNS)


def makeExtension() -> TableLabels:
    return TableLabels()
