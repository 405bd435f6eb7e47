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
    if head.count(0) > len(head) // 4:  # Mostly ASCII in UTF-16, with no byte-order mark.
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def read_text(path: Path, max_bytes: int, encoding: str | None = None) -> str:
    """The file's text with no byte-order mark and with Unix line ends.

    A file that is no form of Unicode is read as Windows-1252. Digits and ASCII names are the same
    in all legacy code pages, so a wrong guess can make a name not match but cannot alter a number.
    """
    try:
        size = path.stat().st_size
        if size > max_bytes:
            raise ValueError(f"the file has {size:,} bytes; the limit is {max_bytes:,}")
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    chosen = encoding or _detect_encoding(data)
    try:
        text = data.decode(chosen)
    except LookupError:
        raise ValueError(f"encoding = {encoding!r} is not a known encoding") from None
    except UnicodeError as error:
        if encoding or chosen != "utf-8":
            raise ValueError(f"is not valid {chosen}: {error}") from None
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise ValueError("is not a text file; save it as plain text")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
