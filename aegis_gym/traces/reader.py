"""Read a trace's files into recordings."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from aegis_gym.scenario import limits
from aegis_gym.scenario.trace_sections import (
    Centre,
    Coordinates,
    Log,
    PositionTrace,
    RequestTrace,
    Trace,
)
from aegis_gym.support.digests import digest
from aegis_gym.support.text import read_bytes
from aegis_gym.traces.cleaning.clocks import on_one_clock
from aegis_gym.traces.cleaning.places import read_places
from aegis_gym.traces.cleaning.requests import rank_sizes, read_requests
from aegis_gym.traces.cleaning.series import read_series
from aegis_gym.traces.files.finding import find_files
from aegis_gym.traces.files.unpacking import Part, Unpacker
from aegis_gym.traces.files.unread import advice_on
from aegis_gym.traces.notes import Notes, TooLittleDataError
from aegis_gym.traces.parsing.layout import MissingColumnError
from aegis_gym.traces.replay import Recording


def _read_part(name: str, part: Part, log: Log, centre: Centre) -> list[Recording]:
    notes = Notes(*part.notes)
    if part.text is None:
        return [Recording(name, [], Notes("left out, as no data"))]
    if isinstance(log, RequestTrace):
        first, *others = read_requests(name, part, log, notes)
    elif isinstance(log, Coordinates):
        first, *others = read_places(name, part, log, centre, notes)
    else:
        assert isinstance(log, Trace)
        first, *others = (Recording(name, one, Notes()) for one in read_series(part, log, notes))
    return [replace(first, notes=notes), *others]  # The first carries the notes on the whole file.


def _read_file(
    path: Path, name: str, log: Log, centre: Centre, too_little: list[str]
) -> Iterator[Recording]:
    """For each part that has too little data, it adds the error's message to `too_little`."""
    content = read_bytes(path, limits.MAX_TRACE_BYTES)
    file_digest = digest([content])
    fault, found = "", False
    passed_over = []
    for part in Unpacker(log.encoding).parts(content):
        full_name = f"{name}/{part.name}".rstrip("/")
        try:
            for recording in _read_part(full_name, part, log, centre):
                yield replace(recording, file_digest=file_digest)
        except ValueError as error:
            fault = f"{part.name}: {error}" if part.name else str(error)
            if isinstance(error, TooLittleDataError):
                too_little.append(f"{path}: {fault}")
                yield Recording(full_name, [], Notes(f"left out, with too little data: {error}"))
            elif part.optional and isinstance(error, MissingColumnError):
                yield Recording(full_name, [], Notes("left out, as a sheet without the columns"))
                continue
            else:
                raise ValueError(fault) from None
        if part.text is None:
            passed_over.append(part.name)
        else:
            found = True
    if not found:
        raise ValueError(fault or advice_on(passed_over) or "holds no table")


def read_recordings(log: Log, centre: Centre = None) -> list[Recording]:
    """One with no stretches only carries notes."""
    paths, notes = find_files(log.files)
    recordings = [Recording("files", [], Notes(*notes))] if notes else []
    distinct = len({path.name for path in paths}) == len(paths)
    too_little: list[str] = []
    for path in paths:
        name = path.name if distinct else f"{path.parent.name}/{path.name}"
        try:
            recordings += _read_file(path, name, log, centre, too_little)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        except MemoryError:
            raise MemoryError(
                f"{path}: ran out of memory in reading it; keep only the columns or the period "
                "that you need, or split the file"
            ) from None
    if too_little and not any(recording.stretches for recording in recordings):
        raise ValueError(too_little[0])
    if isinstance(log, RequestTrace):
        rank_sizes(recordings)
    return on_one_clock(recordings, log) if isinstance(log, PositionTrace) else recordings
