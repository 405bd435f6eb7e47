"""The layers between a cell, which has a row for each user, and the models of its users."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space

from aegis_agents.benchmark.running.predicting import Predictor, Wrapper, apply_wrappers
from aegis_gym.forms.slots.interfaces import local_views
from aegis_gym.forms.users.stepper import SLOT_REWARDS
from aegis_gym.support.compiling import Array

VIEW, MASK = "observation", "action_mask"
"""The keys of PettingZoo's usual observation."""


def each_part(function: Callable[..., Any], value: Any, *others: Any) -> Any:
    """`function` of an array or a box, or of each in a dict of them."""
    if isinstance(value, dict | spaces.Dict):
        return {key: function(value[key], *(one[key] for one in others)) for key in value}
    return function(value, *others)


def is_masked_dict(value: Any) -> bool:
    return isinstance(value, dict | spaces.Dict) and set(value.keys()) == {VIEW, MASK}


class OwnEntries(gym.Wrapper[Any, Any, Any, Any]):
    """Each user's own entries of a slot form, as `parallel_env` without `actions` has them."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self._scenario = env.get_wrapper_attr("scenario")
        self.rows = self._scenario.n_users
        self.row_action_space = env.get_wrapper_attr("form").slot_actions(self._scenario, 1).space()
        self.action_space = batch_space(self.row_action_space, self.rows)

    def reset(self, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**keywords)
        return local_views(observation, self._scenario), info

    def step(self, action: Any) -> Any:
        observation, *rest = self.env.step(np.reshape(action, -1))
        return local_views(observation, self._scenario), *rest


class ThroughParallel(gym.Wrapper[Any, Any, Any, Any]):
    """Shows the cell to a user's `wrap` as a PettingZoo environment, and stacks what comes out."""

    def __init__(self, env: Any, wrap: Wrapper) -> None:
        from aegis_gym.multiagent.parallel import AegisEdgeParallelEnv, DiscreteUsersEnv

        super().__init__(env)
        is_discrete = env.get_wrapper_attr("form").is_multi_agent
        reward = env.get_wrapper_attr("users_reward") or SLOT_REWARDS[0]
        inner = DiscreteUsersEnv(env) if is_discrete else AegisEdgeParallelEnv(env, reward)
        self.parallel = wrap(inner)
        self._agents = list(inner.possible_agents)
        is_parallel = not hasattr(self.parallel, "agent_iter")
        if not is_parallel or getattr(self.parallel, "possible_agents", None) != self._agents:
            raise ValueError(
                "with per_user=True, wrap gets a PettingZoo ParallelEnv and must return one with "
                f"the same agents; got {type(self.parallel).__name__}"
            )
        self.rows = len(self._agents)
        first = self._agents[0]
        self.row_observation_space = self.parallel.observation_space(first)
        self.row_action_space = self.parallel.action_space(first)
        self.action_space = batch_space(self.row_action_space, self.rows)
        if is_discrete or is_masked_dict(self.row_observation_space):
            self.action_masks = self._masks

    def _masks(self) -> Array:
        if isinstance(self._latest, dict) and MASK in self._latest:
            return self._latest[MASK].astype(bool)
        return self.env.get_wrapper_attr("action_masks")()

    def _stacked(self, observations: dict[str, Any]) -> Any:
        rows = (observations[agent] for agent in self._agents)
        self._latest: Any = each_part(lambda *parts: np.stack(parts), *rows)
        return self._latest

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return self._stacked(self.parallel.reset(seed=seed, options=options)[0]), {}

    def step(self, action: Any) -> Any:
        if np.shape(action)[:1] != (self.rows,):
            raise ValueError(
                f"expected an action for each of {self.rows} users, got {action!r:.60}"
            )
        by_agent = dict(zip(self._agents, np.asarray(action), strict=True))
        observations, _, terminated, truncated, _ = self.parallel.step(by_agent)
        ends = any(terminated.values()), any(truncated.values())
        return self._stacked(observations), 0.0, *ends, {}


class _Views(np.ndarray):
    """A plain array of views, which also answers to the two keys of PettingZoo's dict. A function
    does not say which of the two it was written for."""

    masks: Array

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return np.asarray(self)[key]
        return {VIEW: np.asarray(self), MASK: self.masks}[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)


class WithMasks(gym.ObservationWrapper[Any, Any, Any]):
    """Views with their masks, as a dict if the model's space is one."""

    def __init__(self, env: gym.Env[Any, Any], as_dict: bool) -> None:
        super().__init__(env)
        self._as_dict = as_dict

    def observation(self, observation: Any) -> Any:
        if not isinstance(observation, dict):
            masks = self.env.get_wrapper_attr("action_masks")()
            observation = {VIEW: observation, MASK: masks.astype(np.int8)}
        if self._as_dict or not is_masked_dict(observation):
            return observation
        views = observation[VIEW].view(_Views)
        views.masks = observation[MASK]
        return views


class _OneUser(gym.Env[Any, Any]):
    """It hands out the row that it is given, so that one model's own wrappers can sit on it."""

    row: Any
    mask: Any

    def __init__(self, action_shape: tuple[int, ...]) -> None:
        self.action_space = spaces.Space(action_shape)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        return self.row, {}

    def step(self, action: Any) -> Any:
        return self.row, 0.0, False, False, {}

    def action_masks(self) -> Any:
        return self.mask


class EachUser:
    """One model for each user, with its own wrappers and its own recurrent state."""

    def __init__(
        self, members: Sequence[tuple[Any, Sequence[Wrapper]]], action_shape: tuple[int, ...]
    ) -> None:
        self.members = members
        self._action_shape = action_shape

    def _begin(self, deterministic: bool) -> list[tuple[_OneUser, Any, Predictor]]:
        players = []
        for model, wrappers in self.members:
            user = _OneUser(self._action_shape)
            wrapped = apply_wrappers(wrappers, user)
            players.append((user, wrapped, Predictor(model, wrapped, deterministic)))
        return players

    def predict(
        self, rows: Any, state: Any = None, deterministic: bool = True, action_masks: Any = None
    ) -> tuple[Array, Any]:
        players = state or self._begin(deterministic)
        actions = []
        for k, (user, wrapped, predict) in enumerate(players):
            user.row = each_part(lambda part, k=k: part[k], rows)
            user.mask = None if action_masks is None else action_masks[k]
            action = np.asarray(predict((wrapped.step(None) if state else wrapped.reset())[0]))
            if action.size != np.prod(self._action_shape):
                raise ValueError(f"the model of user {k} must give one action, got {action!r:.60}")
            actions.append(action.reshape(self._action_shape))
        return np.stack(actions), players
