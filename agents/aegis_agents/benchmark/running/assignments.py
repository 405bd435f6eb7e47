"""Run a job: some policies in one setting, on one block of seeds."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aegis_agents.benchmark.running.recorder import (
    EpisodeRecorder,
    Record,
    RecordingOptions,
    return_alone,
)
from aegis_agents.benchmark.running.rollout import WrappedAgent
from aegis_agents.benchmark.running.serialisation import deserialise
from aegis_agents.benchmark.settings import Setting
from aegis_agents.bounds.ceiling import Ceiling
from aegis_agents.bounds.relaxation import Relaxation
from aegis_agents.policy import Policy
from aegis_agents.support.escaping import csv_row
from aegis_agents.support.seeding import repeatable
from aegis_gym.encoding.observations import observation_size
from aegis_gym.model.parts import SlowPartWarning
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.errors import describe

KEY = ("policy", "n_users", "resources", "seed")
Key = tuple[str, int, Setting, int]
"""A policy, the number of its run, a setting and a seed."""


def setting_of(record: Record) -> Setting:
    return record["n_users"], record["resources"], *record.get("variant", ())


def key_of(record: Record) -> Key:
    return record["policy"], record.get("run", 0), setting_of(record), record["seed"]


@dataclass(frozen=True)
class Assignment:
    """One run of a policy in one setting, under its rules."""

    name: str
    run: int
    setting: Setting
    scenario: Scenario

    together = False
    """Whether a block's episodes are played as one batch."""

    def key(self, seed: int) -> Key:
        return self.name, self.run, self.setting, seed

    def record(self, seed: int, **fields: Any) -> Record:
        n_users, resources, *variant = self.setting
        known = dict(zip(KEY, (self.name, n_users, resources, seed), strict=True))
        return known | {"run": self.run, "variant": variant} | fields

    def finished(self, recorder: EpisodeRecorder, env: int, seed: int, decision_s: float) -> Record:
        n_users, resources, *variant = self.setting
        start = csv_row([self.name, n_users, resources, seed, self.run, *variant])
        return self.record(seed, decision_ms=1e3 * decision_s, **recorder.record(env, start))

    def run_episodes(
        self, seeds: Sequence[int], recording: RecordingOptions, drawn: list[Simulator]
    ) -> list[Record]:
        """`seeds` has one seed unless it plays them `together`. `drawn` keeps their worlds."""
        raise NotImplementedError

    def warm_up(self) -> None:
        """Compile what it needs beyond the simulator."""

    def _simulator(self, seeds: Sequence[int], drawn: list[Simulator]) -> Simulator:
        for other in drawn if self.together else ():
            if other.scenario.estimate == self.scenario.estimate:
                return Simulator.on_worlds(self.scenario, other.worlds)
        with repeatable(seeds[0]):  # A user's estimator may draw random numbers.
            simulator = Simulator.on_seeds(self.scenario, seeds)
        if self.together:
            drawn.append(simulator)
        return simulator


@dataclass(frozen=True)
class OurPolicy(Assignment):
    """A built-in policy, or an agent from train.py."""

    build: Callable[[Scenario, int], Policy]
    deterministic: bool = True
    together: bool = True

    def warm_up(self) -> None:
        self.build(self.scenario, 0).predict(np.ones(observation_size(self.scenario)))

    def run_episodes(
        self, seeds: Sequence[int], recording: RecordingOptions, drawn: list[Simulator]
    ) -> list[Record]:
        policy, simulator = self.build(self.scenario, seeds[0]), self._simulator(seeds, drawn)
        recorder = EpisodeRecorder(simulator, recording)
        observations, state = simulator.observe(), None
        decisions_s = []
        with repeatable(seeds[0]):
            for slot in range(self.scenario.n_slots):
                started, env = time.perf_counter(), slot % len(seeds)
                if len(seeds) > 1 and slot % 3 == 0:  # Only to time a decision on its own.
                    policy.predict(observations[env], state and (state[0][env, None],))
                    decisions_s.append(time.perf_counter() - started)
                actions, state = policy.predict(observations, state, None, self.deterministic)
                if len(seeds) == 1:
                    decisions_s.append(time.perf_counter() - started)
                recorder.add(out := simulator.step(actions.astype(np.float64, order="C")))
                observations = out.observation
        decision_s = float(np.median(decisions_s))
        return [self.finished(recorder, env, seed, decision_s) for env, seed in enumerate(seeds)]


@dataclass(frozen=True)
class TheCeiling(Assignment):
    together = True

    def run_episodes(
        self, seeds: Sequence[int], recording: RecordingOptions, drawn: list[Simulator]
    ) -> list[Record]:
        ceiling, simulator = Ceiling(self.scenario), self._simulator(seeds, drawn)
        recorder = EpisodeRecorder(simulator, recording)
        simulator.observe()
        for _slot in range(self.scenario.n_slots):
            recorder.add(simulator.step(ceiling.actions(simulator).astype(np.float64)))
        return [self.finished(recorder, env, seed, math.nan) for env, seed in enumerate(seeds)]


@dataclass(frozen=True)
class TheBound(Assignment):
    def run_episodes(
        self, seeds: Sequence[int], recording: RecordingOptions, drawn: list[Simulator]
    ) -> list[Record]:
        with repeatable(seeds[0]):
            relaxed = Relaxation(self.scenario, seeds[0]).seek_prices()
        fields = return_alone(relaxed.bound(), relaxed.simulator.worlds.stress_span[0].tolist())
        return [self.record(seeds[0], decision_ms=math.nan, **fields)]


@dataclass(frozen=True)
class UsersAgent(Assignment):
    wrapped: bytes | WrappedAgent
    """Packed, so that each episode gets a fresh copy, unless it cannot be pickled."""

    def fresh_copy(self) -> WrappedAgent:
        return deserialise(self.wrapped) if isinstance(self.wrapped, bytes) else self.wrapped

    def run_episodes(
        self, seeds: Sequence[int], recording: RecordingOptions, drawn: list[Simulator]
    ) -> list[Record]:
        recorder, decision_s = self.fresh_copy().evaluate(self.scenario, seeds[0], recording)
        return [self.finished(recorder, 0, seeds[0], decision_s)]


def run_assignments(
    assignments: Sequence[Assignment], seeds: Sequence[int], recording: RecordingOptions
) -> Iterator[Record]:
    """A record for each assignment and seed. What a policy raises ends only its own episodes."""
    drawn: list[Simulator] = []
    for assignment in assignments:
        for some in [seeds] if assignment.together else [[seed] for seed in seeds]:
            try:
                records = assignment.run_episodes(some, recording, drawn)
            except (Exception, SystemExit) as error:
                records = [assignment.record(seed, error=describe(error)) for seed in some]
            yield from records


def run_serialised(package: bytes, seeds: Sequence[int]) -> list[Record]:
    """With no seeds, the assignments only warm up."""
    warnings.filterwarnings("ignore", category=SlowPartWarning)  # The first process has said it.
    assignments, recording = deserialise(package)
    if not seeds:
        for assignment in assignments:
            with contextlib.suppress(Exception):  # Its episodes will report it.
                assignment.warm_up()
        return []
    return list(run_assignments(assignments, seeds, recording))
