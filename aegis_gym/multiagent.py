"""The paper's game as a PettingZoo `ParallelEnv`, with one agent for each user."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box, Space

from aegis_gym.encoding.checks import real_numbers, require_finite
from aegis_gym.encoding.observations import local_views
from aegis_gym.env import SINGLE_ENVS, AegisEdgeEnv
from aegis_gym.env.single import SingleEnv
from aegis_gym.forms import slot_form_for
from aegis_gym.model.constants import potential_prices
from aegis_gym.scenario import Scenario, ScenarioLike, load_scenario
from aegis_gym.simulation.payoffs import fill_payoffs
from aegis_gym.support.compiling import Array
from aegis_gym.support.extras import import_extra

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv
else:
    ParallelEnv = import_extra("pettingzoo", "multiagent").ParallelEnv

__all__ = ["parallel_env"]

Reward = Literal["team", "own", "marginal"]
_SHARED_INFO = ("cost", "repairs", "backlog_cycles")


class AegisEdgeParallelEnv(ParallelEnv):
    metadata = {**AegisEdgeEnv.metadata, "name": "aegis_edge_v0"}  # noqa: RUF012

    def __init__(self, env: SingleEnv, reward: Reward) -> None:
        if reward not in ("team", "own", "marginal"):
            raise ValueError(f'reward must be "team", "own" or "marginal", got {reward!r}')
        self._env, self._reward = env, reward
        self.render_mode = env.render_mode
        self.possible_agents = [f"user_{user}" for user in range(env.scenario.n_users)]
        self.agents: list[str] = []
        assert isinstance(env.observation_space, Box)
        self.state_space = space = env.observation_space
        bounds = zip(self._views(space.low), self._views(space.high), strict=True)
        self.observation_spaces = self._by_agent(Box(low, high) for low, high in bounds)
        self._actions = env.form.slot_actions(env.scenario, n_users=1)
        self.action_spaces = self._by_agent(self._actions.space() for _ in self.possible_agents)

    def _views(self, observation: Array) -> Array:
        return local_views(observation, self.scenario)

    @property
    def scenario(self) -> Scenario:
        return self._env.scenario

    def _by_agent(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space[Any]:
        return self.action_spaces[agent]

    def state(self) -> Array:
        """The single environment's observation."""
        return self._env.current_observation()

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, Any]]:
        # PettingZoo's own test passes an option that means nothing.
        options = {key: one for key, one in (options or {}).items() if key != "options"}
        observation, _ = self._env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._by_agent(self._views(observation)), {agent: {} for agent in self.agents}

    def step(self, actions: dict[str, Array]) -> tuple[dict[str, Any], ...]:
        if not self.agents:
            raise ResetNeeded("no episode is running; call reset() before step()")
        if odd := sorted(map(str, set(actions) ^ set(self.agents))):
            raise ValueError(f"give one action for each agent; missing or unknown: {odd}")
        shape, holding = (self._actions.n_entries,), "one user's entries"
        joint = np.concatenate(
            [require_finite(real_numbers(actions[one], shape, holding)) for one in self.agents]
        )
        state = self._env.simulator.state
        before = state.budget[0].copy(), state.backlog_cycles[0].copy()
        observation, team_reward, _, truncated, info = self._env.step(joint)
        keys = self._env.simulator.info_keys
        shared = {key: info[key].tolist() for key in keys if key in _SHARED_INFO}
        if truncated:  # None for NaN, which PettingZoo's seed test takes for a difference.
            shared["metrics"] = {k: None if np.isnan(v) else v for k, v in info["metrics"].items()}
        own = {key: info[key].tolist() for key in keys if key not in _SHARED_INFO}
        infos = [
            {key: values[user] for key, values in own.items()} | shared
            for user in range(len(self.agents))
        ]
        if truncated:
            self.agents = []
        return (
            self._by_agent(self._views(observation)),
            self._by_agent(self._rewards(team_reward, *before).tolist()),
            dict.fromkeys(self.possible_agents, False),
            dict.fromkeys(self.possible_agents, truncated),
            self._by_agent(infos),
        )

    def _rewards(self, team_reward: float, budgets: Array, backlog_cycles: Array) -> Array:
        """`budgets` and `backlog_cycles` are from before the slot."""
        simulator, scenario = self._env.simulator, self.scenario
        assert simulator.last_slot is not None
        if self._reward == "team":
            return np.full(scenario.n_users, team_reward)
        if self._reward == "own":
            return simulator.last_slot.task_reward[0]
        slot, payoffs = simulator.state.slot[0] - 1, np.zeros(scenario.n_users)
        fill_payoffs(
            simulator.constants,
            simulator.worlds,
            slot,
            budgets,
            backlog_cycles,
            simulator.last_slot,
            potential_prices(scenario),
            scenario.scheduler.epsilon,
            payoffs,
        )
        return payoffs

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()


def parallel_env(
    scenario: ScenarioLike = None,
    reward: Reward = "team",
    render_mode: str | None = None,
    **overrides: Any,
) -> AegisEdgeParallelEnv:
    """Make a PettingZoo environment with one agent for each user.

    An agent sees its own entries of the observation, and the shared ones.

    Args:
        scenario: Anything that `load_scenario` takes. With offloading, the agents have the actions
            of AegisOffload-v0.
        reward: What each agent gets. "team" is the slot's reward, "own" is that of its own task,
            and "marginal" is the paper's payoff: its own term of AEGIS's potential.
        render_mode: "rgb_array", "ansi", "human" or None.
        **overrides: Fields of the scenario to change.

    Returns:
        A `ParallelEnv`.
    """
    fields = {key: one for key, one in overrides.items() if key in Scenario.model_fields}
    loaded = load_scenario(scenario, preset=overrides.pop("preset", None), **fields)
    env_class = SINGLE_ENVS[slot_form_for(loaded).env_id]
    return AegisEdgeParallelEnv(env_class(loaded, render_mode, **overrides), reward)
