"""Read a trace's files into recordings."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from aegis_gym.scenario import limits
from aegis_gym.scenario.trace_sections import Coordinates, Log, PositionTrace, RequestTrace, Trace
from aegis_gym.support.digests import digest
from aegis_gym.support.text import read_bytes
from aegis_gym.traces.cleaning.places import on_one_clock, read_places
from aegis_gym.traces.cleaning.requests import rank_sizes, read_requests
from aegis_gym.traces.cleaning.series import read_series
from aegis_gym.traces.files.finding import find_files
from aegis_gym.traces.files.unpacking import Part, Unpacker
from aegis_gym.traces.notes import Notes
from aegis_gym.traces.parsing.layout import MissingColumnError
from aegis_gym.traces.replay import Recording


def _read_part(name: str, part: Part, log: Log) -> list[Recording]:
    notes = Notes()
    if part.text is None:
        return [Recording(name, [], Notes("left out, as no data"))]
    if isinstance(log, RequestTrace):
        first, *others = read_requests(name, part, log, notes)
    elif isinstance(log, Coordinates):
        first, *others = read_places(name, part, log, notes)
    else:
        assert isinstance(log, Trace)
        first, *others = (Recording(name, one, Notes()) for one in read_series(part, log, notes))
    return [replace(first, notes=notes), *others]  # The first carries the notes on the whole file.


def _read_file(path: Path, name: str, log: Log) -> Iterator[Recording]:
    fault, found = ValueError("holds no table"), False
    content = read_bytes(path, limits.MAX_TRACE_BYTES)
    file_digest = digest([content])
    for part in Unpacker(log.encoding).parts(content):
        full_name = f"{name}/{part.name}".rstrip("/")
        try:
            for recording in _read_part(full_name, part, log):
                yield replace(recording, file_digest=file_digest)
            found |= part.text is not None
        except ValueError as error:
            fault = ValueError(f"{part.name}: {error}") if part.name else error
            if not (part.optional and isinstance(error, MissingColumnError)):
                raise fault from None
            yield Recording(full_name, [], Notes("left out, as a sheet without the columns"))
    if not found:
        raise fault


def read_recordings(log: Log) -> list[Recording]:
    """One with no stretches only carries notes."""
    paths, notes = find_files(log.files)
    recordings = [Recording("files", [], Notes(*notes))] if notes else []
    distinct = len({path.name for path in paths}) == len(paths)
    for path in paths:
        try:
            recordings += _read_file(
                path, path.name if distinct else f"{path.parent.name}/{path.name}", log
            )
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        except MemoryError:
            raise MemoryError(
                f"{path}: ran out of memory in reading it; keep only the columns or the period "
                "that you need, or split the file"
            ) from None
    if isinstance(log, RequestTrace):
        rank_sizes(recordings)
    return on_one_clock(recordings, log) if isinstance(log, PositionTrace) else recordings
