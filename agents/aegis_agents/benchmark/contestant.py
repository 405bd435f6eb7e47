"""A contestant: one policy or one agent, with a player for each setting that it plays.

The training runs of one method are several contestants with one name. They share a row of the
tables.
"""

from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from aegis_agents.benchmark.marks import Mark
from aegis_agents.benchmark.running.episode import Episode
from aegis_agents.benchmark.running.players import Player
from aegis_agents.benchmark.settings import Setting
from aegis_agents.learned.storage.curve import Log
from aegis_agents.policy import MisfitError
from aegis_agents.support.user_objects.copying import Snapshot
from aegis_agents.support.user_objects.recognising import fingerprint
from aegis_gym.episodes import batches
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED

NO_PARAMETERS = "has no parameters; a factory's keywords and a fixed scheduler's can be swept"


@dataclass
class Contestant:
    name: str
    run: int
    source: str
    """What the user gave, in words."""
    scenarios: Mapping[Setting, Scenario]
    """Those of the study, before its own rules."""
    parameters: Mapping[Setting, Mapping[str, Any]]
    """The values of its own swept parameters."""

    players: dict[Setting, Player] = field(default_factory=dict)
    """They hold the user's objects themselves, so they never play. Only their copies do."""
    trial_episodes: dict[Setting, Episode] = field(default_factory=dict)
    """For each player, its episode on a training seed. That episode makes the copies."""
    misfits: list[MisfitError] = field(default_factory=list)
    """Why it has no player for the other settings."""

    played: str = ""
    """How it is run, in words. It is empty for a built-in."""
    marks: list[Mark] = field(default_factory=list)
    beyond_training: list[list[str]] = field(default_factory=list)
    """For a shipped network, how each setting differs from those of its training."""
    log: Log = ()
    preset: str | None = None
    """That of the problem which it was made for, if that is not the paper's."""
    decides_alone: bool = False
    """Whether each user's choice follows from that user's own view."""
    sees_environment: bool = False
    """Whether the user's code gets more than the observations, as a wrapper does."""

    fingerprints: list[bytes] = field(default_factory=list)
    """They change when the user's agent does."""
    doubts: list[str] = field(default_factory=list)
    """Why the fingerprints may miss a change."""
    checksums: list[float] = field(default_factory=list)
    """Of what the agent and its own functions do in the trial episodes."""
    first_metrics: dict[Setting, dict[str, float] | None] = field(default_factory=dict)
    """Of the very first episode of each player that may have a state. None says that it failed."""

    @property
    def swept(self) -> list[str]:
        """The names of its swept parameters."""
        return list(next(iter(self.parameters.values()), ()))

    def refuse_swept_beyond(self, known: Container[str], has: str = NO_PARAMETERS) -> None:
        if unknown := [name for name in self.swept if name not in known]:
            raise ValueError(f"{self.name}.{unknown[0]} cannot be swept: {self.name} {has}")

    @contextmanager
    def noting_misfit(self) -> Iterator[None]:
        """Go on with the next setting if the agent was not built for this one."""
        try:
            yield
        except MisfitError as error:
            self.misfits.append(error)

    def add_player(self, setting: Setting, player: Player) -> None:
        scenario = player.scenario
        estimator = fingerprint(scenario.estimate).digest if scenario.draws_with_own_code else None
        self.players[setting] = player
        self.trial_episodes[setting] = Episode(
            self.name,
            self.run,
            setting,
            FIRST_TRAINING_SEED,
            Snapshot(player, player.users_objects()),
            estimator=estimator,
        )

    def add_fingerprint(self, value: Any) -> None:
        """Let the contestant be recognised by these objects of the user's too."""
        digest, doubts = fingerprint(value)
        self.fingerprints.append(digest.encode())
        self.doubts += doubts

    def episodes(self, seeds: range) -> Iterator[Episode]:
        for setting, player in self.players.items():
            trial = self.trial_episodes[setting]
            if player.plays_batches and not player.may_have_state():
                for number, batch in enumerate(batches(seeds, self.scenarios[setting])):
                    yield from (trial._replace(seed=seed, batch=number) for seed in batch)
            else:
                yield from (trial._replace(seed=seed) for seed in seeds)
