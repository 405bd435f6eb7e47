"""Play episodes on a real system. It is one physical thing, so they run here, one at a time."""

import sys
from collections.abc import Container, Generator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from aegis_agents.benchmark.running.episode import Episode, Key, play_here, play_together
from aegis_agents.benchmark.running.episode_source import EpisodeSource
from aegis_agents.benchmark.running.model_error import SIMULATED_RETURN
from aegis_agents.benchmark.running.recorder import Record, RecordingOptions
from aegis_agents.benchmark.settings import Setting
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_gym.scenario import Scenario
from aegis_gym.support.user_code.errors import describe
from aegis_gym.systems import Connection, SystemLike


class _WithOwnTorchThreads(Connection):
    """While an agent plays, torch has one thread. That must not slow the system's own models."""

    def open(self) -> None:
        if self._system is None:
            super().open()
            torch = sys.modules.get("torch")
            self._threads = torch.get_num_threads() if torch else None

    def _call(self, method: str, *arguments: Any) -> Any:
        if self._threads is None:
            return super()._call(method, *arguments)
        torch = sys.modules["torch"]
        agents_threads = torch.get_num_threads()
        torch.set_num_threads(self._threads)
        try:
            return super()._call(method, *arguments)
        finally:
            self._threads = torch.get_num_threads()
            torch.set_num_threads(agents_threads)


def _stopped(doing: str, fault: BaseException) -> ValueError:
    return ValueError(f"the system failed {doing}, so the evaluation stops: {describe(fault, 500)}")


def simulated_records(
    episodes: Sequence[Episode], wanted: Container[Key]
) -> Generator[Record, None, None]:
    """Each `wanted` episode in the simulator, by itself."""
    recording = Snapshot(RecordingOptions())
    for episode in episodes:
        if episode.key in wanted:
            yield from play_here([episode._replace(batch=None)], recording)


def _measured_record(
    episode: Episode, recording: Snapshot[RecordingOptions], system: Connection
) -> Record:
    """The simulated episode comes first. It compiles all that the policy needs, and a policy that
    fails in it never reaches the system."""
    (simulated,) = simulated_records([episode], [episode.key])
    if "error" in simulated:
        return simulated
    started = datetime.now(UTC).isoformat(timespec="seconds")
    try:
        (record,) = play_together([episode], recording, EpisodeSource(system))
    except (Exception, SystemExit) as error:
        record = episode.record(error=describe(error))
    if system.fault:  # A user's wrapper may have caught it.
        doing = f"while {episode.policy} played seed {episode.seed}"
        raise _stopped(doing, system.fault) from system.fault
    if "error" in record:
        return record
    record["metrics"][SIMULATED_RETURN] = simulated["metrics"]["return"]
    record["simulated"] = simulated["metrics"]
    record["system"] = {
        "started": started,
        "description": system.description,
        "remarks": dict(system.reader.remarks),
    }
    return record


def play_on_system(
    episodes: Sequence[Episode],
    wanted: Container[Key],
    recording: Snapshot[RecordingOptions],
    factory: SystemLike,
    scenarios: Mapping[Setting, Scenario],
) -> Generator[Record, None, None]:
    """Each setting gets a system of its own. In it, all policies play one seed before any plays the
    next, so that a drift of the system hits all of them alike."""
    for setting, scenario in scenarios.items():
        here = [episode for episode in episodes if episode.setting == setting]
        here = [episode for episode in here if episode.key in wanted]
        if not here:
            continue
        system = _WithOwnTorchThreads(factory, scenario)
        try:
            system.open()
        except (Exception, SystemExit) as error:
            raise _stopped("to start", error) from error
        try:
            for episode in sorted(here, key=lambda episode: episode.seed):
                yield _measured_record(episode, recording, system)
        finally:
            system.close_or_warn()
