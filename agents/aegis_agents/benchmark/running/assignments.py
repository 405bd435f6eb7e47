"""Run a job: some players in one setting, on one block of seeds.

Every episode starts from fresh copies of the user's objects, with all generators seeded from the
episode's seed. Episodes share a batch only if none of those objects can have a state.
"""

import contextlib
import pickle
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from aegis_agents.benchmark.running.players import Player
from aegis_agents.benchmark.running.recorder import Record, RecordingOptions, record_of_bound
from aegis_agents.benchmark.settings import Setting
from aegis_agents.support.escaping import csv_row
from aegis_agents.support.fingerprints import trial_checksums, world_arrays
from aegis_agents.support.tolerance import agree, checksums
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_agents.support.user_objects.recognising import fingerprint
from aegis_agents.support.user_objects.seeding import repeatable, reseed
from aegis_gym.episodes import Episodes
from aegis_gym.model.parts import SlowPartWarning, is_plain
from aegis_gym.support.user_code.errors import describe

KEY = ("policy", "n_users", "resources", "seed")
Key = tuple[str, int, Setting, int]
"""A policy, the number of its run, a setting and a seed."""


def setting_of(record: Record) -> Setting:
    return record["n_users"], record["resources"], *record.get("variant", ())


def key_of(record: Record) -> Key:
    return record["policy"], record.get("run", 0), setting_of(record), record["seed"]


def _is_stateless(player: Player) -> bool:
    functions = list(player.scenario.functions.items())
    if player.judged_by and player.judged_by.function:
        functions.append(("reward.function", player.judged_by.function))
    return all(is_plain(field, function) for field, function in functions)


@dataclass(frozen=True)
class Assignment:
    """One run of a policy in one setting."""

    name: str
    run: int
    setting: Setting
    snapshot: Snapshot[Player]
    together: bool
    """Whether a block's episodes are played as one batch."""
    estimator: str | None
    """If a user's code draws its worlds, a digest that rows with the same estimator share."""
    has_users_objects: bool

    @classmethod
    def of(cls, name: str, run: int, setting: Setting, player: Player) -> "Assignment":
        scenario, parts = player.scenario, player.users_objects()
        estimator = fingerprint(scenario.estimate).digest if scenario.draws_with_own_code else None
        together = player.plays_batches and _is_stateless(player)
        return cls(name, run, setting, Snapshot(player, parts), together, estimator, bool(parts))

    def key(self, seed: int) -> Key:
        return self.name, self.run, self.setting, seed

    def record(self, seed: int, **fields: object) -> Record:
        n_users, resources, *variant = self.setting
        known = dict(zip(KEY, (self.name, n_users, resources, seed), strict=True))
        return known | {"run": self.run, "variant": variant} | fields

    def contents(self) -> tuple[str, list[float]]:
        """A digest of what a copy of the user's objects holds, and checksums of what it does."""
        if not self.has_users_objects:
            return "", []
        with self.snapshot.opened() as player:
            return fingerprint(player.users_objects()).digest, trial_checksums(player.scenario)

    def run_episodes(
        self, seeds: Sequence[int], recording: Snapshot[RecordingOptions], drawn: list[Episodes]
    ) -> list[Record]:
        """`seeds` has one seed unless it plays them `together`. `drawn` keeps their worlds."""
        n_users, resources, *variant = self.setting
        with self.snapshot.opened() as player, recording.opened() as options, repeatable(seeds[0]):
            player.seed_objects(seeds[0])
            played = player.play(seeds, options, drawn if self.together else [])
            if played.recorder:
                played.recorder.finish()
        records = []
        for env, seed in enumerate(seeds):
            if played.recorder is None:
                fields = record_of_bound(
                    played.bound, played.episodes.world(0).stress_span.tolist()
                )
            else:
                start = csv_row([self.name, n_users, resources, seed, self.run, *variant])
                with contextlib.ExitStack() as stack:
                    if options.measures:
                        options = stack.enter_context(recording.opened())
                        stack.enter_context(repeatable(seed))
                        reseed(options.measures, seed)
                    fields = played.recorder.record(env, start, options.measures)
                if (self.setting, seed) == options.replayed and self.run == 0:
                    fields["replay"] = played.recorder.replay(env)
            if self.estimator:
                true_world, estimates = world_arrays(played.episodes, env)
                fields["world"] = [checksums(true_world), checksums(estimates), self.estimator]
            records.append(self.record(seed, decision_ms=1e3 * played.decision_s, **fields))
        return records


def run_assignments(
    assignments: Sequence[Assignment], seeds: Sequence[int], recording: Snapshot[RecordingOptions]
) -> Iterator[Record]:
    """A record for each assignment and seed. What a policy raises ends only its own episodes."""
    drawn: list[Episodes] = []
    for assignment in assignments:
        for some in [seeds] if assignment.together else [[seed] for seed in seeds]:
            try:
                records = assignment.run_episodes(some, recording, drawn)
            except (Exception, SystemExit) as error:
                records = [assignment.record(seed, error=describe(error)) for seed in some]
            yield from records


def _all_contents(
    assignments: Sequence[Assignment], recording: Snapshot[RecordingOptions]
) -> list[object]:
    with recording.opened() as options:
        return [fingerprint(options.measures).digest, *(one.contents() for one in assignments)]


def packaged(assignments: Sequence[Assignment], recording: Snapshot[RecordingOptions]) -> bytes:
    """What `run_in_worker` takes."""
    return pickle.dumps((assignments, recording, _all_contents(assignments, recording)))


def run_in_worker(package: bytes, seeds: Sequence[int]) -> list[Record] | None:
    """None if the user's objects are not the same here, as when a program has set a constant of an
    installed library. With no seeds, the assignments only warm up."""
    warnings.filterwarnings("ignore", category=SlowPartWarning)  # The first process has said it.
    assignments, recording, expected = pickle.loads(package)
    if not seeds:
        for assignment in assignments:
            # Its episodes will report an error.
            with contextlib.suppress(Exception), assignment.snapshot.opened() as player:
                player.warm_up()
        return []
    try:
        is_the_same = agree(_all_contents(assignments, recording), expected)
    except Exception:  # A module or a file that they need is not here.
        is_the_same = False
    return list(run_assignments(assignments, seeds, recording)) if is_the_same else None
