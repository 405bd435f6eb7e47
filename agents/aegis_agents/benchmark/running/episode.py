"""An episode to play, and the record that it leaves.

Every episode starts from fresh copies of the user's objects, with all generators seeded from the
episode's seed. Episodes share a batch only if none of those objects can have a state.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from aegis_agents.benchmark.running.episode_source import EpisodeSource
from aegis_agents.benchmark.running.players import Played, Player
from aegis_agents.benchmark.running.recorder import Record, RecordingOptions, record_of_bound
from aegis_agents.benchmark.settings import Setting
from aegis_agents.support.escaping import csv_row
from aegis_agents.support.fingerprints import world_arrays
from aegis_agents.support.tolerance import checksums
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_agents.support.user_objects.seeding import repeatable, reseed
from aegis_gym.support.user_code.errors import describe

KEY = ("policy", "n_users", "resources", "seed")
Key = tuple[str, int, Setting, int]
"""A policy, the number of its run, a setting and a seed."""


def setting_of(record: Record) -> Setting:
    return record["n_users"], record["resources"], *record.get("variant", ())


def key_of(record: Record) -> Key:
    return record["policy"], record.get("run", 0), setting_of(record), record["seed"]


class Episode(NamedTuple):
    """One contestant on one seed in one setting. It holds all that a worker needs to play it."""

    policy: str
    run: int
    setting: Setting
    seed: int
    player: Snapshot[Player]
    batch: int | None = None
    """The number of the batch that it is played in, or None if it is played by itself."""
    estimator: str | None = None
    """If a user's code draws its world, a digest that rows with the same estimator share."""

    @property
    def key(self) -> Key:
        return self.policy, self.run, self.setting, self.seed

    def is_replayed(self, options: RecordingOptions) -> bool:
        return (self.setting, self.seed) == options.replayed and self.run == 0

    def record(self, **fields: object) -> Record:
        n_users, resources, *variant = self.setting
        known = dict(zip(KEY, (self.policy, n_users, resources, self.seed), strict=True))
        return known | {"run": self.run, "variant": variant} | fields


def _record_of(
    episode: Episode,
    played: Played,
    env: int,
    options: RecordingOptions,
    recording: Snapshot[RecordingOptions],
) -> Record:
    """`env` is the episode's place in its batch, and `options` is a copy of `recording`."""
    if played.recorder is None:
        fields = record_of_bound(played.bound, played.episodes.world(0).stress_span.tolist())
    else:
        n_users, resources, *variant = episode.setting
        start = csv_row([episode.policy, n_users, resources, episode.seed, episode.run, *variant])
        with contextlib.ExitStack() as stack:
            if options.measures:  # Each episode gets fresh copies of these too.
                options = stack.enter_context(recording.opened())
                stack.enter_context(repeatable(episode.seed))
                reseed(options.measures, episode.seed)
            fields = played.recorder.record(env, start, options.measures)
        if episode.is_replayed(options):
            fields["replay"] = played.recorder.replay(env)
    if episode.estimator and not played.episodes.is_measured:
        true_world, estimates = world_arrays(played.episodes, env)
        fields["world"] = [checksums(true_world), checksums(estimates), episode.estimator]
    return episode.record(decision_ms=1e3 * played.decision_s, **fields)


def play_together(
    episodes: Sequence[Episode], recording: Snapshot[RecordingOptions], source: EpisodeSource
) -> list[Record]:
    """Play one episode, or one batch of one player."""
    first = episodes[0]
    seeds = [episode.seed for episode in episodes]
    with recording.opened() as options, first.player.opened() as player, repeatable(first.seed):
        player.seed_objects(first.seed)
        played = player.play(seeds, options, source)
        if played.recorder:
            replayed = [env for env, episode in enumerate(episodes) if episode.is_replayed(options)]
            played.recorder.finish(replayed)
    return [
        _record_of(episode, played, env, options, recording) for env, episode in enumerate(episodes)
    ]


def _group_of(episode: Episode) -> object:
    return episode.key if episode.batch is None else episode.player


def play_here(job: Sequence[Episode], recording: Snapshot[RecordingOptions]) -> Iterator[Record]:
    """A record for each episode. What a policy raises ends only its own episodes."""
    shared = EpisodeSource()  # The batches of one job have the same seeds, and share worlds.
    for _, group in itertools.groupby(job, _group_of):
        episodes = list(group)
        try:
            source = EpisodeSource() if episodes[0].batch is None else shared
            records = play_together(episodes, recording, source)
        except (Exception, SystemExit) as error:
            records = [episode.record(error=describe(error)) for episode in episodes]
        yield from records
