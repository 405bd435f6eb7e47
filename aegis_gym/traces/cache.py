"""Read each trace once."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from aegis_gym.scenario import Scenario
from aegis_gym.scenario.trace_sections import (
    DEGREES,
    METRES_IN,
    Centre,
    Log,
    PositionTrace,
    RequestTrace,
    Sites,
    Trace,
    require_one_map,
)
from aegis_gym.support.compiling import Array
from aegis_gym.traces.geometry import middle_of
from aegis_gym.traces.places import Area, NearestSites, Tracks, all_places
from aegis_gym.traces.replay import Recording, Replay, Requests, Windows

Kind = TypeVar("Kind")


def _recordings(log: Log, centre: Centre) -> list[Recording]:
    """The centre matters only where it must show the order of a point's two numbers."""
    needs_centre = getattr(log, "position_column", None) is not None
    if (key := ("recordings", centre if needs_centre else None)) not in log.parsed:
        from aegis_gym.traces.reader import read_recordings  # Imports pandas.

        log.parsed[key] = read_recordings(log, centre)
    return log.parsed[key]


def models_in(path: Path) -> list[dict[str, Any]]:
    """The rows of a table of models. The scenario keeps them, so it reads the file only once."""
    from aegis_gym.traces.models_table import read_models  # Imports pandas.

    return read_models(path)


def _once(log: Log, make: Callable[..., Kind], *arguments: Any, centre: Centre = None) -> Kind:
    """What `make` gives for the log's recordings. The first call tells the user what was mended."""
    if (key := (make.__name__, *arguments)) not in log.parsed:
        log.parsed[key] = make(_recordings(log, centre), *arguments)
    return log.parsed[key]


def _windows(kind: type[Kind], log: Log, slot_s: float, n_slots: int) -> Kind:
    return _once(log, kind, slot_s * log.speedup, n_slots + 1)


def _middle(recordings: list[Recording], in_degrees: bool) -> complex:
    return middle_of(all_places(recordings), in_degrees)


def _units(recordings: list[Recording]) -> set[str]:
    return {recording.unit for recording in recordings if recording.stretches}


def _area(scenario: Scenario) -> Area:
    """The one map of the users' positions and the sites."""
    stated, radius_m = scenario.mobility.centre, scenario.mobility.radius_m
    logs = [log for log in (scenario.mobility.trace, scenario.servers.sites) if log]
    units = set[str]().union(*(_once(log, _units, centre=stated) for log in logs))
    require_one_map({unit == DEGREES for unit in units}, stated)
    in_degrees = DEGREES in units
    unit_m = METRES_IN.get(min(units), 1.0) if len(units) == 1 else 1.0
    if stated is None:
        centre = _once(logs[0], _middle, in_degrees)
    elif in_degrees:
        centre = complex(stated[1], stated[0])
    elif len(units) == 1 or not any(stated):
        centre = unit_m * complex(*stated)
    else:
        raise ValueError(
            "mobility.centre is in the unit of the files, but they are in "
            f"{' and '.join(sorted(units))}; leave it out, or convert the files to one unit"
        )
    return Area(centre, in_degrees, radius_m, unit_m)


def sites_of(scenario: Scenario, sites: Sites) -> NearestSites:
    arguments = _area(scenario), scenario.servers.count
    return _once(sites, NearestSites, *arguments, centre=scenario.mobility.centre)


def server_positions_m(scenario: Scenario) -> Array:
    """For each server, x + iy."""
    if sites := scenario.servers.sites:
        return sites_of(scenario, sites).position_m
    return scenario.stated_server_positions_m


def tracks_of(scenario: Scenario, trace: PositionTrace) -> Tracks:
    sizes = scenario.slot_s * trace.speedup, scenario.n_slots + 1, scenario.n_users
    arguments = _area(scenario), trace.simultaneous, *sizes
    return _once(trace, Tracks, *arguments, centre=scenario.mobility.centre)


def replay_of(trace: Trace, slot_s: float, n_slots: int) -> Replay:
    return _windows(Replay, trace, slot_s, n_slots)


def requests_of(trace: RequestTrace, slot_s: float, n_slots: int) -> Requests:
    return _windows(Requests, trace, slot_s, n_slots)


def traces_of(scenario: Scenario) -> dict[str, tuple[Log, Windows]]:
    """Each trace with its windows, by the name of its section."""
    found: dict[str, tuple[Log, Windows]] = {}
    for section, kind in (("channel", Replay), ("load", Replay), ("tasks", Requests)):
        if log := getattr(scenario, section).trace:
            found[f"{section}.trace"] = log, _windows(kind, log, scenario.slot_s, scenario.n_slots)
    return found


def places_of(scenario: Scenario) -> tuple[NearestSites | None, Tracks | None]:
    sites, trace = scenario.servers.sites, scenario.mobility.trace
    nearest_sites = sites_of(scenario, sites) if sites else None
    tracks = tracks_of(scenario, trace) if trace else None
    return nearest_sites, tracks


def read_traces(scenario: Scenario) -> list[Windows]:
    """Read the scenario's files now, if they have not been read, so that faults show early."""
    places_of(scenario)
    return [windows for _log, windows in traces_of(scenario).values()]


def file_digests(scenario: Scenario) -> list[str]:
    """For each recording with data, a digest of the file that it was read from."""
    sources: list[Windows | NearestSites | Tracks | None]
    sources = [*read_traces(scenario), *places_of(scenario)]
    recordings = (recording for source in sources if source for recording in source.recordings)
    return [recording.file_digest for recording in recordings if recording.stretches]


def data_of(scenario: Scenario) -> list[Array]:
    """All that an episode can meet of the scenario's files."""
    data = [run for windows in read_traces(scenario) for runs in windows.files for run in runs]
    sites, tracks = places_of(scenario)
    if tracks:
        data += [tracks.still_m, *(one for track in tracks.tracks for one in track[:2])]
    return [*data, sites.position_m] if sites else data
