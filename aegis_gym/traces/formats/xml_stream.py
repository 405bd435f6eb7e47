"""Read XML as a stream. It builds no tree, and expands no entity."""

import re
from collections.abc import Callable
from typing import Any
from xml.parsers import expat

from aegis_gym.traces.notes import Notes

_PIECE = 1_000_000
_CUT_SHORT = {
    expat.errors.codes[message]
    for message in (
        expat.errors.XML_ERROR_NO_ELEMENTS,
        expat.errors.XML_ERROR_UNCLOSED_TOKEN,
        expat.errors.XML_ERROR_UNCLOSED_CDATA_SECTION,
    )
}


class _RootFoundError(Exception):
    """It stops the parser at the first element."""


def _refuse_entities(*_declaration: Any) -> None:
    raise ValueError("it declares XML entities, which are not read; delete its DOCTYPE")


def without_prefix(tag: str) -> str:
    return tag.rpartition(":")[2]


def parse_xml(
    text: str,
    notes: Notes,
    start: Callable[[str, dict[str, str]], None],
    end: Callable[[str], None] | None = None,
    characters: Callable[[str], None] | None = None,
) -> None:
    """Call the handlers. A file that a stopped program has cut off is read up to the cut."""
    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = characters
    parser.EntityDeclHandler = _refuse_entities
    first = re.search(r"\S|$", text).start()  # type: ignore[union-attr]
    try:
        for offset in range(first, len(text), _PIECE):
            parser.Parse(text[offset : offset + _PIECE])
        parser.Parse("", True)
    except expat.ExpatError as error:
        if error.code not in _CUT_SHORT:
            raise ValueError(f"is not valid XML: {error}") from None
        notes.add("found the file cut short, and kept what it has", 1, error.lineno)
    except KeyError as error:
        raise ValueError(f"line {parser.CurrentLineNumber} has no attribute {error}") from None
    except ValueError as error:
        raise ValueError(f"line {parser.CurrentLineNumber}: {error}") from None


def root_of(text: str) -> str:
    """The name of the first element, or "" if the file ends before it."""

    def stop(tag: str, _attributes: dict[str, str]) -> None:
        raise _RootFoundError(without_prefix(tag))

    try:
        parse_xml(text, Notes(), stop)
    except _RootFoundError as found:
        return str(found)
    return ""
