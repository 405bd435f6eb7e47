"""Turn a file into the text of its tables, by its content and whatever its name says."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import pandas as pd

from aegis_gym.scenario import limits
from aegis_gym.support.extras import import_extra
from aegis_gym.support.text import decoded
from aegis_gym.traces.files.finding import is_other_kind, is_paper
from aegis_gym.traces.files.unread import refuse_unread_content

_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_STREAMS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_OTHER_ARCHIVES = {
    b"7z\xbc\xaf": "a 7z archive; unpack it",
    b"Rar!\x1a": "a RAR archive; unpack it",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard; unpack it",
}
_PIECE_BYTES = 1_000_000
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Part:
    name: str
    """Within the file; empty if it is the whole."""
    text: str | None
    """None for a member that is no data."""
    first_line: int = 1
    """The number of the text's first line, as the user counts."""
    optional: bool = False
    """A sheet among several, which may be about something else."""
    notes: tuple[str, ...] = ()


def is_xml(text: str) -> bool:
    return bool(re.match(r"\s*<[?!a-zA-Z]", text[:4096]))


class Unpacker:
    """For one file. All that it unpacks counts against the limit on a file's size."""

    def __init__(self, encoding: str | None) -> None:
        self._encoding, self._left = encoding, limits.MAX_TRACE_BYTES

    def _spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise ValueError(
                f"unpacks to over {limits.MAX_TRACE_BYTES:,} bytes, which is the limit"
            )

    def _drain(self, stream: IO[bytes]) -> bytes:
        with stream:
            self._spend(len(data := stream.read(self._left + 1)))
        return data

    def _unpacked(self, stream: io.BufferedIOBase) -> tuple[bytes, bool]:
        """Its bytes, and whether it is cut short, as a program that is stopped leaves it."""
        pieces = []
        try:
            while piece := stream.read1(_PIECE_BYTES):
                self._spend(len(piece))
                pieces.append(piece)
        except EOFError:
            if not pieces:
                raise
            return b"".join(pieces), True
        return b"".join(pieces), False

    def _stream_parts(self, stream: io.BufferedIOBase, name: str, depth: int) -> Iterator[Part]:
        data, is_cut = self._unpacked(stream)
        for part in self.parts(data, name, depth + 1):
            if is_cut and part.text and not is_xml(part.text):  # XML's reader notes its own cut.
                whole_lines = part.text[: part.text.rfind("\n") + 1]
                if not whole_lines:
                    raise EOFError("it is cut short before the end of its first line")
                note = "found the packed file cut short, and kept its whole lines"
                yield replace(part, text=whole_lines, notes=(note,))
            else:
                yield part

    def parts(self, data: bytes, name: str = "", depth: int = 0) -> Iterator[Part]:
        opener = next((one for mark, one in _STREAMS.items() if data.startswith(mark)), None)
        zipped = data.startswith((b"PK\x03\x04", b"PK\x05\x06"))
        for mark, what in _OTHER_ARCHIVES.items():
            if data.startswith(mark):
                raise ValueError(f"is {what}")
        refuse_unread_content(data)
        if data[257:262] == b"ustar" or (depth > 2 and (opener or zipped)):
            raise ValueError("is a tar archive, or packed many times over; unpack it")
        try:
            if opener:
                yield from self._stream_parts(opener(io.BytesIO(data)), name, depth)
            elif zipped:
                yield from self._members(data, name, depth)
            elif data.startswith(b"PAR1"):
                yield Part(name, self._parquet(data), 0)
            else:
                yield self._plain(data, name)
        except _DAMAGE as error:
            raise ValueError(f"cannot be unpacked: {error}") from None

    def _members(self, data: bytes, name: str, depth: int) -> Iterator[Part]:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if "xl/workbook.xml" in archive.namelist():
            self._spend(sum(one.file_size for one in archive.infolist()))
            yield from self._sheets(data, name)
            return
        if {"mimetype", "[Content_Types].xml"} & set(archive.namelist()):
            raise ValueError(
                "is an office document, but no .xlsx workbook; save it as one, or as CSV"
            )
        for member in sorted(archive.namelist()):
            inner = f"{name}/{member}".lstrip("/")
            if member.endswith("/") or any(map(is_paper, member.removeprefix("./").split("/"))):
                continue
            if is_other_kind(member.rpartition("/")[2], partial(archive.open, member)):
                yield Part(inner, None)
            else:
                yield from self.parts(self._drain(archive.open(member)), inner, depth + 1)

    def _sheets(self, data: bytes, name: str) -> Iterator[Part]:
        import_extra("openpyxl", "tables")
        try:
            with warnings.catch_warnings(action="ignore"):  # About styles.
                options = {
                    "header": None,
                    "dtype": object,
                    "na_filter": False,
                    "engine": "openpyxl",
                }
                sheets = pd.read_excel(io.BytesIO(data), sheet_name=None, **options)
        except MemoryError:
            raise
        except Exception as error:  # Each part of a workbook has its own.
            raise ValueError(f"is a damaged Excel workbook: {error}") from None
        filled = {title: sheet for title, sheet in sheets.items() if not sheet.empty}
        for title, sheet in filled.items():
            text = sheet.to_csv(sep="\t", header=False, index=False, lineterminator="\n")
            several = len(filled) > 1
            yield Part(f"{name}/{title}".lstrip("/") if several else name, text, 1, several)

    def _parquet(self, data: bytes) -> str:
        parquet, texts = import_extra("pyarrow.parquet", "tables"), list[str]()
        try:
            file = parquet.ParquetFile(io.BytesIO(data))
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            size = max(sum(group.total_byte_size for group in groups), file.metadata.num_rows)
            for batch in file.iter_batches(20_000) if size <= self._left else ():
                table = batch.to_pandas(ignore_metadata=True, integer_object_nulls=True)
                texts.append(
                    table.to_csv(sep="\t", header=not texts, index=False, lineterminator="\n")
                )
                if (size := sum(map(len, texts))) > self._left:
                    break
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(f"is a damaged Parquet file: {error}") from None
        self._spend(size)
        return "".join(texts)

    def _plain(self, data: bytes, name: str) -> Part:
        text = decoded(data, self._encoding)
        if sum(map(text[:4096].count, "\1\2\3\4\5\6\16\17\20\21\22\23")) > 8:
            raise ValueError("is not a text file, a workbook or Parquet; save it as plain text")
        text = text.replace("\0", "\ufffd")  # It then spoils only the cell that it is in.
        return Part(name, text)
