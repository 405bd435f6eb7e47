"""What plays the episodes of a row: one of our policies, a bound, or a user's agent."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from aegis_agents.benchmark.running.episode_source import EpisodeSource
from aegis_agents.benchmark.running.recorder import EpisodeRecorder, RecordingOptions
from aegis_agents.bounds.ceiling import Ceiling
from aegis_agents.bounds.relaxation import Relaxation
from aegis_agents.policy import Policy
from aegis_agents.support.user_objects.seeding import reseed_functions
from aegis_gym.encoding.observations import observation_size
from aegis_gym.episodes import Episodes
from aegis_gym.model.parts import is_plain
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.sections import Reward


class Played(NamedTuple):
    """A batch of episodes that have ended."""

    episodes: Episodes
    recorder: EpisodeRecorder | None
    """None for a bound that plays no episode, and has only a return."""
    decision_s: float = math.nan
    bound: float = math.nan


@dataclass(frozen=True)
class Player:
    scenario: Scenario
    """Under the player's own rules."""
    _: KW_ONLY
    judged_by: Reward | None = None
    """The evaluation's reward, if the rules have another."""

    @property
    def plays_batches(self) -> bool:
        return False

    def users_objects(self) -> list[Any]:
        functions = [*self.scenario.functions.values(), self.judged_by and self.judged_by.function]
        return [one for one in functions if one is not None]

    def may_have_state(self) -> bool:
        """Whether any of the user's objects in it is more than plain arithmetic."""
        functions = list(self.scenario.functions.items())
        if self.judged_by and self.judged_by.function:
            functions.append(("reward.function", self.judged_by.function))
        return not all(is_plain(field, function) for field, function in functions)

    def seed_objects(self, seed: int) -> None:
        """Seed the generators that the user's functions hold."""
        reseed_functions(self.scenario, seed)
        if self.judged_by:
            reseed_functions(Scenario(reward=self.judged_by), seed)

    def warm_up(self) -> None:
        """Compile what it needs beyond the simulator."""

    def play(
        self, seeds: Sequence[int], recording: RecordingOptions, source: EpisodeSource
    ) -> Played:
        """The global generators are seeded already."""
        raise NotImplementedError


@dataclass(frozen=True)
class OurPolicy(Player):
    """A built-in policy, or an agent from train.py."""

    build: Callable[[Scenario, int], Policy]
    deterministic: bool = True
    draws: bool = False

    @property
    def plays_batches(self) -> bool:
        return self.deterministic and not self.draws

    def warm_up(self) -> None:
        self.build(self.scenario, 0).predict(np.ones(observation_size(self.scenario)))

    def play(
        self, seeds: Sequence[int], recording: RecordingOptions, source: EpisodeSource
    ) -> Played:
        policy = self.build(self.scenario, seeds[0])
        episodes = source.begin(self.scenario, seeds)
        recorder = EpisodeRecorder(episodes, recording, self.judged_by)
        observations = episodes.observe()
        state = None
        decisions_s = []
        for slot in range(self.scenario.n_slots):
            started = time.perf_counter()
            env = slot % len(seeds)
            if len(seeds) > 1 and slot % 3 == 0:  # Only to time a decision on its own.
                policy.predict(observations[env], state and (state[0][env, None],))
                decisions_s.append(time.perf_counter() - started)
            actions, state = policy.predict(observations, state, None, self.deterministic)
            if len(seeds) == 1:
                decisions_s.append(time.perf_counter() - started)
            requests = policy.actions.decode(actions, (len(seeds),))
            out = episodes.step(requests)
            asked = requests if policy.asked is None else policy.asked
            recorder.add(asked, out, slice(0, len(seeds)))
            observations = out.observation
        return Played(episodes, recorder, float(np.median(decisions_s)))


@dataclass(frozen=True)
class TheCeiling(Player):
    @property
    def plays_batches(self) -> bool:
        return True

    def play(
        self, seeds: Sequence[int], recording: RecordingOptions, source: EpisodeSource
    ) -> Played:
        ceiling = Ceiling(self.scenario)
        episodes = source.begin(self.scenario, seeds)
        recorder = EpisodeRecorder(episodes, recording)
        episodes.observe()
        for _slot in range(self.scenario.n_slots):
            requests = ceiling.requests(episodes)
            recorder.add(requests, episodes.step(requests), slice(0, len(seeds)))
        return Played(episodes, recorder)


@dataclass(frozen=True)
class TheBound(Player):
    def play(
        self, seeds: Sequence[int], recording: RecordingOptions, source: EpisodeSource
    ) -> Played:
        relaxed = Relaxation(self.scenario, seeds[0]).seek_prices()
        return Played(relaxed.episodes, None, bound=relaxed.bound())
