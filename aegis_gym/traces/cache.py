"""Read each trace once."""

from collections.abc import Callable
from typing import Any, TypeVar

from aegis_gym.scenario import Scenario
from aegis_gym.scenario.trace_sections import (
    Coordinates,
    Log,
    PositionTrace,
    RequestTrace,
    Sites,
    Trace,
)
from aegis_gym.support.compiling import Array
from aegis_gym.traces.geometry import middle_of
from aegis_gym.traces.places import Area, NearestSites, Tracks, all_places
from aegis_gym.traces.replay import Recording, Replay, Requests, Windows

Kind = TypeVar("Kind")


def _recordings(log: Log) -> list[Recording]:
    if "recordings" not in log.parsed:
        from aegis_gym.traces.reader import read_recordings  # Imports pandas.

        log.parsed["recordings"] = read_recordings(log)
    return log.parsed["recordings"]


def _once(log: Log, make: Callable[..., Kind], *arguments: Any) -> Kind:
    """What `make` gives for the log's recordings. The first call tells the user what was mended."""
    if (key := (make.__name__, *arguments)) not in log.parsed:
        log.parsed[key] = make(_recordings(log), *arguments)
    return log.parsed[key]


def _windows(kind: type[Kind], log: Log, slot_s: float, n_slots: int) -> Kind:
    return _once(log, kind, slot_s * log.speedup, n_slots + 1)


def _middle(recordings: list[Recording], in_degrees: bool) -> complex:
    return middle_of(all_places(recordings), in_degrees)


def _area(scenario: Scenario, files: Coordinates) -> Area:
    mobility = scenario.mobility
    if mobility.centre is None:
        centre = _once(mobility.trace or files, _middle, files.in_degrees)
    else:
        centre = complex(*mobility.centre[:: -1 if files.in_degrees else 1])
    return Area(centre, files.in_degrees, mobility.radius_m)


def sites_of(scenario: Scenario, sites: Sites) -> NearestSites:
    return _once(sites, NearestSites, _area(scenario, sites), scenario.servers.count)


def server_positions_m(scenario: Scenario) -> Array:
    """For each server, x + iy."""
    if sites := scenario.servers.sites:
        return sites_of(scenario, sites).position_m
    return scenario.stated_server_positions_m


def tracks_of(scenario: Scenario, trace: PositionTrace) -> Tracks:
    sizes = scenario.slot_s * trace.speedup, scenario.n_slots + 1, scenario.n_users
    return _once(trace, Tracks, _area(scenario, trace), trace.simultaneous, *sizes)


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
