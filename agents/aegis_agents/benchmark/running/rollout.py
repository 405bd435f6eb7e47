"""Run a user's model through its wrappers, and record its actions underneath them."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

from aegis_agents.benchmark.running.predicting import Predictor
from aegis_agents.benchmark.running.recorder import EpisodeRecorder, RecordingOptions
from aegis_agents.benchmark.running.seeding import repeatable, reseed
from aegis_gym.encoding.actions import encode_action, entries_of_shares
from aegis_gym.encoding.tasks import TaskActions
from aegis_gym.env import AegisEdgeEnv, AegisEdgeTasksEnv
from aegis_gym.env.forms import SLOTS_ID, TASKS_ID
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array

_MAX_IDLE_STEPS = 100_000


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
    simulator: Simulator
    begun = ended = False
    _seed: int | None = None

    def start_recording(self, seed: int, observer: Observer) -> None:
        n_slots, n_users = self.scenario.n_slots, self.scenario.n_users
        self._seed, self._observer = seed, observer
        self.fault: WrapperError | None = None
        self.steps, self._left_at_s = 0, 0.0
        self.decisions_s = np.zeros(n_slots)
        self.decisions = np.zeros((n_slots, n_users, 2))
        """For each slot and user, its two entries of the action, or what its task was granted."""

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


class _RecordingSlots(_Recording, AegisEdgeEnv):
    def _keep(self, action: Any, info: dict[str, Any]) -> int:
        self.decisions[self.steps] = np.reshape(action, (-1, 2))
        return self.steps

    def joint_actions(self) -> Array:
        return self.decisions.reshape(len(self.decisions), -1)


class _RecordingTasks(_Recording, AegisEdgeTasksEnv):
    def _keep(self, action: Any, info: dict[str, Any]) -> int:
        if info["user"] >= 0:
            self.decisions[info["slot"], info["user"]] = info["bandwidth_hz"], info["compute_hz"]
        return info["slot"]

    def joint_actions(self) -> Array:
        scenario = self.scenario
        bandwidth_hz, compute_hz = np.moveaxis(self.decisions, -1, 0)
        if scenario.allocation == "levels":
            return encode_action(bandwidth_hz, compute_hz, scenario).astype(np.float64)
        shares = bandwidth_hz / scenario.total_bandwidth_hz, compute_hz / scenario.total_compute_hz
        return entries_of_shares(*shares, np.float64)


def recording_env(scenario: Scenario, task_actions: TaskActions | None) -> Any:
    kwargs: dict[str, Any] = {"scenario": scenario}
    kwargs |= {"actions": task_actions} if task_actions else {}
    env = (_RecordingTasks if task_actions else _RecordingSlots)(**kwargs)
    env.spec = replace(gym.spec(TASKS_ID if task_actions else SLOTS_ID), kwargs=kwargs)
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
    task_actions: TaskActions | None
    deterministic: bool

    def run(self, scenario: Scenario, seed: int, observer: Observer | None = None) -> Any:
        """The recording environment after the episode, or when `observer` has seen enough."""
        env, observer = recording_env(scenario, self.task_actions), observer or Observer()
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
        env, simulator = self.run(scenario, seed), Simulator.on_seeds(scenario, [seed])
        recorder = EpisodeRecorder(simulator, recording)
        simulator.observe()
        for action in env.joint_actions():
            recorder.add(simulator.step(action[None]))
        return recorder, float(np.median(env.decisions_s))
