"""Read a user's text file, however it was saved."""

import codecs
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _detect_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 4, 4 * min(even, odd)):  # UTF-16 with no mark.
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        size = path.stat().st_size
        if size > max_bytes:
            raise ValueError(f"the file has {size:,} bytes; the limit is {max_bytes:,}")
        return path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None


def decoded(data: bytes, encoding: str | None = None) -> str:
    """The text with no byte-order mark and with Unix line ends. It may still hold NULs.

    What is no form of Unicode is read as Windows-1252. Digits and ASCII names are the same in all
    legacy code pages, so a wrong guess can make a name not match but cannot alter a number.
    """
    chosen = encoding or _detect_encoding(data)
    try:
        text = data.decode(chosen)
    except LookupError:
        raise ValueError(f"encoding = {encoding!r} is not a known encoding") from None
    except UnicodeError as error:
        if encoding or data.startswith(tuple(mark for mark, _ in _MARKS)):
            raise ValueError(f"is not valid {chosen}: {error}") from None
        text = data.decode("cp1252", errors="replace")
    return text.rstrip("\0\x1a").replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, max_bytes: int) -> str:
    if "\0" in (text := decoded(read_bytes(path, max_bytes))):
        raise ValueError("is not a text file; save it as plain text")
    return text
