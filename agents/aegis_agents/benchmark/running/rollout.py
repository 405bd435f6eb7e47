"""Play a user's model through a stack of wrappers, and keep the score underneath it."""

import inspect
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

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


class StackError(ValueError):
    """The wrappers keep the episode from being played whole."""


class _Watched:
    """The environment under a stack. It notes each allocation, and the time between steps."""

    scenario: Scenario

    def watch(self, seed: int) -> None:
        scenario, self._seed = self.scenario, seed
        self.fault: StackError | None = None
        self.begun = self.ended = False
        self.steps, self._left_at_s = 0, 0.0
        self.decisions_s = np.zeros(scenario.n_slots)
        self.actions = np.full((scenario.n_slots, 2 * scenario.n_users), -1.0)
        self.granted_hz = np.zeros((2, scenario.n_slots, scenario.n_users))

    def refuse(self, what: str) -> StackError:
        self.fault = self.fault or StackError(f"its wrappers {what}")
        return self.fault

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        watching = hasattr(self, "_seed") and not self.ended
        if watching and self.steps:
            raise self.refuse("reset the episode before its end")
        if watching and (seed != self._seed or (options or {}).get("scenario") is not None):
            raise self.refuse("must pass reset's seed on, and leave the scenario alone")
        result = super().reset(seed=seed, options=options)  # type: ignore[misc]
        self.begun, self._left_at_s = watching or getattr(self, "begun", False), time.perf_counter()
        return result

    def step(self, action: Any) -> Any:
        if not getattr(self, "begun", False) or self.ended:
            return super().step(action)  # type: ignore[misc]
        decision_s = time.perf_counter() - self._left_at_s
        result = super().step(action)  # type: ignore[misc]
        info, slot = result[4], result[4].get("slot", self.steps)
        if "user" not in info:
            self.actions[slot] = action
        elif info["user"] >= 0:
            self.granted_hz[:, slot, info["user"]] = info["bandwidth_hz"], info["compute_hz"]
        self.decisions_s[slot] += decision_s
        self.steps, self.ended, self._left_at_s = self.steps + 1, result[3], time.perf_counter()
        return result


class _WatchedSlots(_Watched, AegisEdgeEnv):
    def joint_actions(self) -> Array:
        return self.actions


class _WatchedTasks(_Watched, AegisEdgeTasksEnv):
    def joint_actions(self) -> Array:
        scenario, (bandwidth_hz, compute_hz) = self.scenario, self.granted_hz
        if scenario.allocation == "levels":
            return encode_action(bandwidth_hz, compute_hz, scenario).astype(np.float64)
        shares = bandwidth_hz / scenario.total_bandwidth_hz, compute_hz / scenario.total_compute_hz
        return entries_of_shares(*shares, np.float64)


def watched_env(scenario: Scenario, task_actions: TaskActions | None) -> Any:
    kwargs: dict[str, Any] = {"scenario": scenario}
    kwargs |= {"actions": task_actions} if task_actions else {}
    env = (_WatchedTasks if task_actions else _WatchedSlots)(**kwargs)
    env.spec = replace(gym.spec(TASKS_ID if task_actions else SLOTS_ID), kwargs=kwargs)
    return env


def _deciding(model: Any, stack: Any, deterministic: bool) -> Callable[[Any], Any]:
    """The model as a function of the observation, for one episode."""
    taken: set[str] = set()
    if hasattr(model, "predict"):
        parameters = inspect.signature(model.predict).parameters
        anything = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
        taken = {*parameters, *(("state", "episode_start", "deterministic") * anything)}
    batched, masks = hasattr(stack, "num_envs"), None
    if "action_masks" in taken and batched and stack.has_attr("action_masks"):
        masks = lambda: np.stack(stack.env_method("action_masks"))  # noqa: E731
    elif "action_masks" in taken and not batched and stack.has_wrapper_attr("action_masks"):
        masks = stack.get_wrapper_attr("action_masks")
    space, rows = stack.action_space, getattr(stack, "rows", 1)
    shape = space.shape if space.shape is None else (*(1,) * batched, *space.shape)
    given = {"state": None, "episode_start": np.ones(rows, bool), "deterministic": deterministic}

    def decide(seen: Any) -> Any:
        keywords = {key: given[key] for key in taken & given.keys()}
        keywords |= {"action_masks": masks()} if masks else {}
        answer = model.predict(seen, **keywords) if hasattr(model, "predict") else model(seen)
        with_state = isinstance(answer, tuple) and len(answer) == 2 and not np.isscalar(answer[1])
        with_state &= hasattr(model, "predict") or not isinstance(space, gym.spaces.Tuple)
        action, given["state"] = answer if with_state else (answer, None)
        given["episode_start"] = np.zeros(rows, bool)
        if shape is not None and np.shape(action) != shape:
            squeezed = np.shape(action)[1:] == shape, np.shape(action) == shape[1:] and batched
            action = np.reshape(action, shape) if any(squeezed) else action
        return action

    return decide


@dataclass(frozen=True)
class WrappedAgent:
    """All that is needed to play a user's model."""

    model: Any
    wrap: Callable[[Any], Any]
    task_actions: TaskActions | None
    deterministic: bool

    def watch(self, scenario: Scenario, seed: int, max_slots: int | None = None) -> Any:
        """The watched environment after the episode, or after its first `max_slots`."""
        env = watched_env(scenario, self.task_actions)
        with repeatable(seed):
            stack = self.wrap(env)
        with repeatable(seed):
            reseed((self.model, stack), seed)
            env.watch(seed)
            if batched := hasattr(stack, "num_envs"):
                if stack.num_envs != 1 or not hasattr(stack, "env_method"):
                    raise env.refuse(
                        "must be one environment, or a Stable-Baselines3 VecEnv of one"
                    )
                stack.seed(seed)
            seen = stack.reset() if batched else stack.reset(seed=seed)[0]
            if not env.begun:
                raise env.refuse("must be built around the environment that wrap is given")
            decide, idle = _deciding(self.model, stack, self.deterministic), 0
            while not env.ended and env.simulator.state.slot[0] < (max_slots or np.inf):
                before, (seen, _, *over, _) = env.steps, stack.step(decide(seen))
                idle = idle + 1 if env.steps == before else 0
                if env.fault or (any(over) and not env.ended):
                    raise env.refuse("ended the episode early")
                if idle > _MAX_IDLE_STEPS:
                    raise env.refuse("never step the environment")
        return env

    def play(
        self, scenario: Scenario, seed: int, recording: RecordingOptions
    ) -> tuple[EpisodeRecorder, float]:
        """The episode's recorder, from its allocations alone, and the median decision in seconds."""
        env, simulator = self.watch(scenario, seed), Simulator.on_seeds(scenario, [seed])
        recorder = EpisodeRecorder(simulator, recording)
        simulator.observe()
        for action in env.joint_actions():
            recorder.add(simulator.step(action[None]))
        return recorder, float(np.median(env.decisions_s))
