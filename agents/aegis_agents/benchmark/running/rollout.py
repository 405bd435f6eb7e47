"""Run a user's model through its wrappers, and record its actions underneath them."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

from aegis_agents.benchmark.running.predicting import Predictor
from aegis_agents.benchmark.running.recorder import EpisodeRecorder, RecordingOptions
from aegis_agents.support.seeding import repeatable, reseed
from aegis_gym.encoding.actions import (
    PLACED_ENTRIES,
    encode_action,
    entries_of_shares,
    placed_from_entries,
)
from aegis_gym.env import AegisEdgeEnv, AegisEdgeTasksEnv, AegisOffloadEnv, AegisOffloadTasksEnv
from aegis_gym.env.forms import OFFLOAD_ID, OFFLOAD_TASKS_ID, SLOTS_ID, TASKS_ID, Form, FormName
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array
from aegis_gym.support.packing import packed, unpacked

_MAX_IDLE_STEPS = 100_000
_GRANTED = ("place", "variant", "bandwidth_hz", "compute_hz")


class WrapperError(ValueError):
    """The wrappers keep the episode from running to its end."""


class Observer:
    """Is called around each step of the environment under the wrappers."""

    def before_step(self, simulator: Simulator) -> None:
        pass

    def before_decision(self, simulator: Simulator) -> None:
        """After a reset or a step, before any wrapper sees its result."""

    def has_seen_enough(self, simulator: Simulator, decisions: Array) -> bool:
        return False


class _Recording:
    """The environment under the wrappers. It keeps each decision, and the time that it took."""

    scenario: Scenario
    simulator: Any
    form: Form
    begun = ended = False
    _seed: int | None = None

    def start_recording(self, seed: int, observer: Observer) -> None:
        n_slots, n_users = self.scenario.n_slots, self.scenario.n_users
        self._seed, self._observer = seed, observer
        self.fault: WrapperError | None = None
        self.steps, self._left_at_s = 0, 0.0
        self.decisions_s = np.zeros(n_slots)
        self.decisions = np.zeros(
            (n_slots, n_users, PLACED_ENTRIES if self.form.name.with_places else 2)
        )
        """For each slot and user, its entries of the action, or what its task was granted."""

    def refuse(self, what: str) -> WrapperError:
        self.fault = self.fault or WrapperError(f"its wrappers {what}")
        return self.fault

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        recording = self._seed is not None and not self.ended
        if recording and self.steps:
            raise self.refuse("reset the episode before its end")
        if recording and (seed != self._seed or (options or {}).get("scenario") is not None):
            raise self.refuse("must pass reset's seed on, and leave the scenario alone")
        result = super().reset(seed=seed, options=options)  # type: ignore[misc]
        if recording:
            if self.scenario.estimate.function:  # It may not give the same estimates twice.
                self.recorded_worlds = copy.deepcopy(unpacked(self.simulator.worlds))
            self._observer.before_decision(self.simulator)
            self.begun, self._left_at_s = True, time.perf_counter()
        return result

    def step(self, action: Any) -> Any:
        if not self.begun or self.ended:
            return super().step(action)  # type: ignore[misc]
        decision_s = time.perf_counter() - self._left_at_s
        self._observer.before_step(self.simulator)
        observation, reward, terminated, self.ended, info = super().step(action)  # type: ignore[misc]
        self.decisions_s[self._keep(action, info)] += decision_s
        self._observer.before_decision(self.simulator)
        self.steps, self._left_at_s = self.steps + 1, time.perf_counter()
        return observation, reward, terminated, self.ended, info

    def _keep(self, action: Any, info: dict[str, Any]) -> int:
        """Keep the step's decision, and return its slot."""
        raise NotImplementedError


class _RecordingSlots(_Recording):
    def _keep(self, action: Any, info: dict[str, Any]) -> int:
        if np.size(action) < self.decisions[0].size:  # AegisEdge-v0's action, on AegisOffload-v0.
            action = placed_from_entries(np.asarray(action), self.scenario)
        self.decisions[self.steps] = np.reshape(action, self.decisions.shape[1:])
        return self.steps

    def joint_actions(self) -> Array:
        return self.decisions.reshape(len(self.decisions), -1)


class _RecordingTasks(_Recording):
    def _keep(self, action: Any, info: dict[str, Any]) -> int:
        if info["user"] >= 0:
            keys = _GRANTED[-self.decisions.shape[-1] :]
            self.decisions[info["slot"], info["user"]] = [info[key] for key in keys]
        return info["slot"]

    def joint_actions(self) -> Array:
        scenario, capacity = self.scenario, self.scenario.capacity
        *where, bandwidth_hz, compute_hz = np.moveaxis(self.decisions, -1, 0)
        if where:
            bandwidth = np.searchsorted(capacity.bandwidth_levels_hz, bandwidth_hz)
            compute = np.searchsorted(capacity.compute_levels_hz, compute_hz)
            return np.stack([*where, bandwidth, compute], axis=-1).reshape(scenario.n_slots, -1)
        if scenario.allocation == "levels":
            return encode_action(bandwidth_hz, compute_hz, scenario).astype(np.float64)
        shares = bandwidth_hz / scenario.total_bandwidth_hz, compute_hz / scenario.total_compute_hz
        return entries_of_shares(*shares, np.float64)


class _Edge(_RecordingSlots, AegisEdgeEnv): ...


class _EdgeTasks(_RecordingTasks, AegisEdgeTasksEnv): ...


class _Offload(_RecordingSlots, AegisOffloadEnv): ...


class _OffloadTasks(_RecordingTasks, AegisOffloadTasksEnv): ...


_RECORDING_CLASSES = {
    SLOTS_ID: _Edge,
    TASKS_ID: _EdgeTasks,
    OFFLOAD_ID: _Offload,
    OFFLOAD_TASKS_ID: _OffloadTasks,
}


def recording_env(scenario: Scenario, form: FormName) -> Any:
    kwargs = {"scenario": scenario, **form.keywords}
    env = _RECORDING_CLASSES[form.env_id](**kwargs)
    env.spec = replace(gym.spec(form.env_id), kwargs=kwargs)
    return env


def _first_observation(wrapped: Any, env: Any, seed: int) -> Any:
    if not hasattr(wrapped, "num_envs"):
        observation, _info = wrapped.reset(seed=seed)
    elif wrapped.num_envs == 1 and hasattr(wrapped, "env_method"):
        wrapped.seed(seed)
        observation = wrapped.reset()
    else:
        raise env.refuse("must be one environment, or a Stable-Baselines3 VecEnv of one")
    if not env.begun:
        raise env.refuse("must be built around the environment that wrap is given")
    return observation


@dataclass(frozen=True)
class WrappedAgent:
    """All that is needed to run a user's model."""

    model: Any
    wrap: Callable[[Any], Any]
    form: FormName
    deterministic: bool

    def run(self, scenario: Scenario, seed: int, observer: Observer | None = None) -> Any:
        """The recording environment after the episode, or when `observer` has seen enough."""
        env, observer = recording_env(scenario, self.form), observer or Observer()
        with repeatable(seed):
            wrapped = self.wrap(env)
        with repeatable(seed):
            reseed((self.model, wrapped), seed)
            env.start_recording(seed, observer)
            observation = _first_observation(wrapped, env, seed)
            predict, idle_steps = Predictor(self.model, wrapped, self.deterministic), 0
            while not (env.ended or observer.has_seen_enough(env.simulator, env.decisions)):
                steps_before = env.steps
                observation, _reward, *done, _info = wrapped.step(predict(observation))
                idle_steps = idle_steps + 1 if env.steps == steps_before else 0
                if env.fault or (any(done) and not env.ended):
                    raise env.refuse("ended the episode early")
                if idle_steps > _MAX_IDLE_STEPS:
                    raise env.refuse("never step the environment")
        return env

    def evaluate(
        self, scenario: Scenario, seed: int, recording: RecordingOptions
    ) -> tuple[EpisodeRecorder, float]:
        """The episode, replayed from its allocations alone, and the median decision in seconds."""
        env = self.run(scenario, seed)
        if scenario.estimate.function:
            simulator = Simulator.on_worlds(scenario, packed(env.recorded_worlds))
        else:
            simulator = Simulator.on_seeds(scenario, [seed])
        recorder = EpisodeRecorder(simulator, recording)
        simulator.observe()
        for action in env.joint_actions():
            recorder.add(simulator.step(action[None]))
        return recorder, float(np.median(env.decisions_s))
