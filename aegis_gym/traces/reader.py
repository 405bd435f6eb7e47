"""Read a trace's files into recordings."""

from collections.abc import Iterator
from pathlib import Path

from aegis_gym.scenario import limits
from aegis_gym.scenario.trace_sections import Log, RequestTrace, Trace
from aegis_gym.support.text import read_bytes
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
        return [Recording(name, [], ["left out, as no data"])]
    if isinstance(log, RequestTrace):
        first, *others = read_requests(part, log, notes)
    else:
        assert isinstance(log, Trace)
        first, *others = read_series(part, log, notes)
    return [Recording(name, first, notes.lines()), *(Recording(name, one, []) for one in others)]


def _read_file(path: Path, name: str, log: Log) -> Iterator[Recording]:
    fault, found = ValueError("holds no table"), False
    for part in Unpacker(log.encoding).parts(read_bytes(path, limits.MAX_TRACE_BYTES)):
        full_name = f"{name}/{part.name}".rstrip("/")
        try:
            yield from _read_part(full_name, part, log)
            found |= part.text is not None
        except ValueError as error:
            fault = ValueError(f"{part.name}: {error}") if part.name else error
            if not (part.optional and isinstance(error, MissingColumnError)):
                raise fault from None
            yield Recording(full_name, [], ["left out, as a sheet without the columns"])
    if not found:
        raise fault


def read_recordings(log: Log) -> list[Recording]:
    """One with no stretches only carries notes."""
    paths, notes = find_files(log.files)
    recordings = [Recording("files", [], notes)] * bool(notes)
    distinct = len({path.name for path in paths}) == len(paths)
    for path in paths:
        try:
            recordings += _read_file(
                path, path.name if distinct else f"{path.parent.name}/{path.name}", log
            )
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    if isinstance(log, RequestTrace):
        rank_sizes(recordings)
    return recordings
