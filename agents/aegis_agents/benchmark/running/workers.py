"""Play jobs in other processes. A job is a list of episodes, in which all players have the same
seeds."""

import contextlib
import pickle
import warnings
from collections.abc import Iterator, Sequence

from aegis_agents.benchmark.running import backends
from aegis_agents.benchmark.running.episode import Episode, play_here
from aegis_agents.benchmark.running.recorder import Record, RecordingOptions
from aegis_agents.catalogue import BOUND
from aegis_agents.support.fingerprints import trial_checksums
from aegis_agents.support.tolerance import agree
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_agents.support.user_objects.recognising import DigestKind, fingerprint
from aegis_gym.model.parts import SlowPartWarning
from aegis_gym.support.user_code.errors import describe


def _contents(samples: Sequence[Episode], recording: Snapshot[RecordingOptions]) -> list[object]:
    """Digests of what copies of the user's objects hold, and checksums of what they do."""
    with recording.opened() as options:
        found: list[object] = [fingerprint(options.measures, DigestKind.BYTECODE).digest]
    for sample in samples:
        if sample.player.has_users_objects:
            with sample.player.opened() as player:
                found.append(fingerprint(player.users_objects(), DigestKind.BYTECODE).digest)
                found.append(trial_checksums(player.scenario))
    return found


def _play_in_worker(package: bytes, seeds: Sequence[int]) -> list[Record] | None:
    """None if the user's objects are not the same here, as when a program has set a constant of an
    installed library. With no seeds, the players only warm up."""
    warnings.filterwarnings("ignore", category=SlowPartWarning)  # The first process has said it.
    samples, recording, expected = pickle.loads(package)
    if not seeds:
        for sample in samples:
            # Its episodes will report an error.
            with contextlib.suppress(Exception), sample.player.opened() as player:
                player.warm_up()
        return []
    try:
        is_the_same = agree(_contents(samples, recording), expected)
    except Exception:  # A module or a file that they need is not here.
        is_the_same = False
    job = [sample._replace(seed=seed) for sample in samples for seed in seeds]
    return list(play_here(job, recording)) if is_the_same else None


def _arguments(
    jobs: Sequence[list[Episode]], recording: Snapshot[RecordingOptions]
) -> list[tuple[bytes, list[int]]]:
    """Those of `_play_in_worker`. A package holds a sample episode of each player. Jobs with the
    same players share one package, so that it travels only once."""
    packages: dict[tuple[object, ...], bytes] = {}
    arguments = []
    for job in jobs:
        samples = {episode.player: episode for episode in job}
        if (players := tuple(samples)) not in packages:
            listed = list(samples.values())
            packages[players] = pickle.dumps((listed, recording, _contents(listed, recording)))
        arguments.append((packages[players], list(dict.fromkeys(episode.seed for episode in job))))
    return arguments


def _on_cores(
    jobs: list[list[Episode]], recording: Snapshot[RecordingOptions], processes: int
) -> Iterator[tuple[list[Episode], object]]:
    """On a first run, one worker compiles the policies while another compiles the bound."""
    early = next((job for job in jobs if job[0].policy == BOUND), jobs[0])
    jobs = [early, *(job for job in jobs if job is not early)]
    each_policy = list({episode.policy: episode for job in jobs for episode in job}.values())
    (package, _seeds), *arguments = _arguments([each_policy, *jobs], recording)
    answers = backends.on_cores(_play_in_worker, [(package, []), *arguments], processes)
    return ((jobs[number - 1], answer) for number, answer in answers if number)


def play_elsewhere(
    jobs: list[list[Episode]],
    recording: Snapshot[RecordingOptions],
    processes: int,
    cluster: str | None,
) -> Iterator[Record]:
    """Their records, as they finish. A job that a worker hands back is played here."""
    if cluster:
        numbered = backends.on_cluster(_play_in_worker, _arguments(jobs, recording), cluster)
        answers: Iterator[tuple[list[Episode], object]] = (
            (jobs[number], answer) for number, answer in numbered
        )
    else:
        answers = _on_cores(jobs, recording, processes)
    handed_back = []
    for job, answer in answers:
        if isinstance(answer, Exception):
            yield from (episode.record(error=describe(answer)) for episode in job)
        elif isinstance(answer, list):
            yield from answer
        else:
            handed_back.append(job)
    if names := sorted({episode.policy for job in handed_back for episode in job}):
        warnings.warn(
            f"running {', '.join(names)} in this process, since your functions are not the "
            "same in a worker. They may read a value that was set on an installed module, or a "
            "file that only this machine has",
            stacklevel=1,
        )
    for job in handed_back:
        yield from play_here(job, recording)
