"""Split episodes into jobs, and play those here or in other processes."""

from collections import defaultdict
from collections.abc import Container, Generator, Sequence

from aegis_agents.benchmark.running.episode import Episode, Key, play_here
from aegis_agents.benchmark.running.recorder import Record, RecordingOptions
from aegis_agents.benchmark.running.workers import play_elsewhere
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_gym.support.threads import available_cores

_SEEDS_IN_A_JOB = 5
_JOBS_FOR_A_PROCESS = 6
_EPISODES_WORTH_A_PROCESS = 40
_DEFAULT_MAX_PROCESSES = 8
_PROCESSES_OF_A_CLUSTER = 64


def _batch_jobs(
    episodes: Sequence[Episode], wanted: Container[Key], least_jobs: int
) -> list[list[Episode]]:
    """A batch is played whole if any of its episodes is wanted. So no result depends on the number
    of processes, or on where a run was stopped."""
    batches = defaultdict[object, list[Episode]](list)
    for episode in episodes:
        if episode.batch is not None:
            batches[episode.player, episode.batch].append(episode)
    on_same_worlds = defaultdict[object, list[list[Episode]]](list)
    for batch in batches.values():
        if any(episode.key in wanted for episode in batch):
            on_same_worlds[batch[0].setting, batch[0].batch].append(batch)
    # A job draws its worlds once, so it gets as many batches as leave `least_jobs` jobs.
    size = max(1, sum(map(len, on_same_worlds.values())) // least_jobs)
    groups = [
        group[start : start + size]
        for group in on_same_worlds.values()
        for start in range(0, len(group), size)
    ]
    groups.sort(key=lambda group: -len(group) * group[0][0].setting[0])  # The most users first.
    return [[episode for batch in group for episode in batch] for group in groups]


def _single_jobs(episodes: Sequence[Episode], wanted: Container[Key]) -> list[list[Episode]]:
    by_player = defaultdict[object, list[Episode]](list)
    for episode in episodes:
        if episode.batch is None and episode.key in wanted:
            by_player[episode.player].append(episode)
    return [
        own[start : start + _SEEDS_IN_A_JOB]
        for own in by_player.values()
        for start in range(0, len(own), _SEEDS_IN_A_JOB)
    ]


def _jobs(
    episodes: Sequence[Episode], wanted: Container[Key], least_jobs: int
) -> list[list[Episode]]:
    """Batches come first, as they take longest."""
    return _batch_jobs(episodes, wanted, least_jobs) + _single_jobs(episodes, wanted)


def useful_processes(n_episodes: int) -> int:
    worthwhile = n_episodes // _EPISODES_WORTH_A_PROCESS
    return max(1, min(available_cores(), _DEFAULT_MAX_PROCESSES, worthwhile))


def play(
    episodes: Sequence[Episode],
    wanted: set[Key],
    recording: Snapshot[RecordingOptions],
    processes: int,
    cluster: str | None,
) -> Generator[Record, None, None]:
    """The records of at least the `wanted` episodes, as they finish."""
    can_travel: list[Episode] = []
    must_stay: list[Episode] = []
    for episode in episodes:
        travels = episode.player.can_travel and recording.can_travel
        (can_travel if travels else must_stay).append(episode)

    least_jobs = _JOBS_FOR_A_PROCESS * (_PROCESSES_OF_A_CLUSTER if cluster else processes)
    jobs = _jobs(can_travel, wanted, least_jobs)
    if jobs and (cluster or processes > 1):
        yield from play_elsewhere(jobs, recording, processes, cluster)
        jobs = []
    for job in jobs + _jobs(must_stay, wanted, least_jobs=1):
        yield from play_here(job, recording)
