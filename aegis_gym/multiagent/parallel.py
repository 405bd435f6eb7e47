"""PettingZoo's `ParallelEnv`, with one agent for each user. Importing this needs PettingZoo."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box, Dict, Discrete, Space

from aegis_gym.encoding.checks import real_numbers, require_finite
from aegis_gym.encoding.observations import observation_space
from aegis_gym.env.single import SingleEnv
from aegis_gym.forms import Form
from aegis_gym.forms.slots.interfaces import local_views
from aegis_gym.forms.users.payoffs import ledgers_before, rewards_of_users
from aegis_gym.forms.users.stepper import SLOT_REWARDS, checked_reward
from aegis_gym.model.requests import no_requests
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array
from aegis_gym.support.extras import import_extra

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv
else:
    ParallelEnv = import_extra("pettingzoo", "multiagent").ParallelEnv

_SHARED_INFO = ("cost", "repairs", "backlog_cycles")
_WHOLE = (int, np.int64)
Infos = list[dict[str, Any]]


class _Users(ParallelEnv):
    """Shows a Gymnasium environment of a whole cell user by user."""

    observation_spaces: dict[str, Any]
    action_spaces: dict[str, Any]

    def __init__(self, env: gym.Env[Any, Any], name: str) -> None:
        self._env = env
        self.metadata = {**SingleEnv.metadata, "name": name}
        self.render_mode = env.render_mode
        self.possible_agents = [f"user_{user}" for user in range(self.scenario.n_users)]
        self.agents: list[str] = []

    @property
    def form(self) -> Form:
        return self._env.get_wrapper_attr("form")

    @property
    def scenario(self) -> Scenario:
        return self.form.scenario

    @property
    def is_measured(self) -> bool:
        return self._env.get_wrapper_attr("is_measured")

    def _by_agent(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))

    def observation_space(self, agent: str) -> Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space[Any]:
        return self.action_spaces[agent]

    def _views(self, observation: Array) -> Any:
        """Each user's observation."""
        raise NotImplementedError

    def _first_infos(self) -> Infos:
        return [{} for _agent in self.possible_agents]

    def _infos(self, info: dict[str, Array], keys: Iterable[str]) -> Infos:
        """Each user's own entries of the arrays with these `keys`."""
        infos: Infos = [{} for _agent in self.possible_agents]
        for key in keys:
            for own, value in zip(infos, info[key].tolist(), strict=True):
                own[key] = value
        return infos

    def _play(self, actions: list[Any]) -> tuple[Array, Array, bool, Infos]:
        """The cell's observation, each user's reward, whether the episode ends, and the infos."""
        raise NotImplementedError

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        # PettingZoo's own test passes an option that means nothing.
        options = {key: value for key, value in (options or {}).items() if key != "options"}
        observation, _ = self._env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._by_agent(self._views(observation)), self._by_agent(self._first_infos())

    def step(self, actions: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        if not self.agents:
            raise ResetNeeded("no episode is running; call reset() before step()")
        if odd := sorted(map(str, set(actions) ^ set(self.agents))):
            raise ValueError(f"give one action for each agent; missing or unknown: {odd}")
        in_order = [actions[agent] for agent in self.agents]
        observation, rewards, truncated, infos = self._play(in_order)
        if truncated:
            self.agents = []
        return (
            self._by_agent(self._views(observation)),
            self._by_agent(rewards.tolist()),
            dict.fromkeys(self.possible_agents, False),
            dict.fromkeys(self.possible_agents, truncated),
            self._by_agent(infos),
        )

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()


class DiscreteUsersEnv(_Users):
    """`env` is a `MultiAgentEnv` with discrete actions, perhaps under wrappers."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env, env.get_wrapper_attr("form").env_id)
        view = self.form.agent_observation_space
        action_space = self.form.agent_action_space
        assert isinstance(action_space, Discrete)
        count = int(action_space.n)
        self.state_space = observation_space(self.scenario)
        self._metrics: dict[str, float] | None = None
        self.action_spaces = self._by_agent(Discrete(count) for _ in self.possible_agents)
        self.observation_spaces = self._by_agent(
            Dict(observation=Box(view.low, view.high), action_mask=Box(0, 1, (count,), np.int8))
            for _ in self.possible_agents
        )

    def state(self) -> Array:
        """The slot form's observation, for a central critic."""
        return self._env.get_wrapper_attr("state")()

    def metrics(self) -> dict[str, float]:
        """The return and the paper's metrics of the last episode that has ended."""
        if self._metrics is None:
            raise ResetNeeded("metrics() needs an episode that has ended")
        return dict(self._metrics)

    def _views(self, observation: Array) -> Any:
        masks = self._env.get_wrapper_attr("action_masks")().view(np.int8)
        pairs = zip(observation, masks, strict=True)
        return [{"observation": view, "action_mask": mask} for view, mask in pairs]

    def _first_infos(self) -> Infos:
        blank = self._env.get_wrapper_attr("stepper").blank_info()
        return self._infos({key: values[0] for key, values in blank.items()}, blank)

    def _play(self, actions: list[Any]) -> tuple[Array, Array, bool, Infos]:
        if any(np.size(action) != 1 for action in actions if type(action) not in _WHOLE):
            raise ValueError(f"each agent's action is one whole number, got {actions!r:.80}")
        choices = [action if type(action) in _WHOLE else np.ravel(action)[0] for action in actions]
        observation, rewards, _, truncated, info = self._env.step(choices)
        self._metrics = info.get("metrics", self._metrics)
        return observation, np.asarray(rewards), truncated, self._infos(info, self.form.info_keys)


class AegisEdgeParallelEnv(_Users):
    """Each agent has its own entries of a slot form's observation and action."""

    _env: SingleEnv

    def __init__(self, env: SingleEnv, reward: str) -> None:
        self.reward = checked_reward(reward, SLOT_REWARDS)
        super().__init__(env, "aegis_edge_v0")
        assert isinstance(env.observation_space, Box)
        self.state_space = space = env.observation_space
        bounds = zip(self._views(space.low), self._views(space.high), strict=True)
        self.observation_spaces = self._by_agent(Box(low, high) for low, high in bounds)
        self._actions = env.form.slot_actions(env.scenario, n_users=1)
        self.action_spaces = self._by_agent(self._actions.space() for _ in self.possible_agents)
        if (episodes := env.episodes).is_measured:  # Its first slot must not wait for the compiler.
            nothing = episodes.step(no_requests(1, env.scenario.n_users), ~episodes.everyone)
            rewards_of_users(self.reward, episodes, ledgers_before(episodes), nothing)

    def state(self) -> Array:
        """The single environment's observation."""
        return self._env.current_observation()

    def _views(self, observation: Array) -> Array:
        return local_views(observation, self.scenario)

    def _play(self, actions: list[Any]) -> tuple[Array, Array, bool, Infos]:
        shape = (self._actions.n_entries,)
        joint = [require_finite(real_numbers(own, shape, "one user's entries")) for own in actions]
        episodes = self._env.episodes
        keys = self.form.info_keys
        before = ledgers_before(episodes)
        observation, _, _, truncated, info = self._env.step(np.concatenate(joint))
        shared = {key: info[key].tolist() for key in keys if key in _SHARED_INFO}
        if truncated:  # None for NaN, which PettingZoo's seed test takes for a difference.
            shared["metrics"] = {k: None if np.isnan(v) else v for k, v in info["metrics"].items()}
        own_keys = [key for key in keys if key not in _SHARED_INFO]
        infos = [own | shared for own in self._infos(info, own_keys)]
        assert episodes.last_slot is not None
        rewards = rewards_of_users(self.reward, episodes, before, episodes.last_slot)
        return observation, rewards[0], truncated, infos
