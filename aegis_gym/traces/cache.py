"""Read each trace once."""

from typing import TypeVar

from aegis_gym.scenario import Scenario
from aegis_gym.scenario.trace_sections import Log, RequestTrace, Trace
from aegis_gym.traces.replay import Replay, Requests, Windows

Kind = TypeVar("Kind", bound=Windows)


def _windows(kind: type[Kind], log: Log, slot_s: float, n_slots: int) -> Kind:
    """The recordings at this slot length. The first call tells the user what was mended."""
    parsed, key = log.parsed, (slot_s, n_slots)
    if key not in parsed:
        if "recordings" not in parsed:
            from aegis_gym.traces.reader import read_recordings  # Imports pandas.

            parsed["recordings"] = read_recordings(log)
        parsed[key] = kind(parsed["recordings"], slot_s * log.speedup, n_slots + 1)
    return parsed[key]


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


def read_traces(scenario: Scenario) -> list[Windows]:
    """Read the scenario's traces now, if they have not been read, so that faults show early."""
    return [windows for _log, windows in traces_of(scenario).values()]
