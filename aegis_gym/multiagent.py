"""The paper's game as a PettingZoo `ParallelEnv`, with one agent for each user."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box

from aegis_gym.encoding.actions import checked_action
from aegis_gym.encoding.observations import local_views
from aegis_gym.env import AegisEdgeEnv
from aegis_gym.model.constants import for_each_user
from aegis_gym.model.equations import budget_pressure, potential_term
from aegis_gym.scenario import Scenario, ScenarioLike
from aegis_gym.support.compiling import Array
from aegis_gym.support.extras import import_extra

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv
else:
    ParallelEnv = import_extra("pettingzoo", "multiagent").ParallelEnv

__all__ = ["parallel_env"]

Reward = Literal["team", "own", "marginal"]
_PER_USER_INFO = ("bandwidth_hz", "compute_hz", "on_time", "risk", "budget", "delay_s")


class AegisEdgeParallelEnv(ParallelEnv):
    metadata = {**AegisEdgeEnv.metadata, "name": "aegis_edge_v0"}  # noqa: RUF012

    def __init__(self, env: AegisEdgeEnv, reward: Reward) -> None:
        if reward not in ("team", "own", "marginal"):
            raise ValueError(f'reward must be "team", "own" or "marginal", got {reward!r}')
        self._env, self._reward = env, reward
        self.render_mode = env.render_mode
        self.possible_agents = [f"user_{user}" for user in range(env.scenario.n_users)]
        self.agents: list[str] = []
        assert isinstance(env.observation_space, Box)
        self.state_space = space = env.observation_space
        bounds = zip(local_views(space.low), local_views(space.high), strict=True)
        self.observation_spaces = self._by_agent(Box(low, high) for low, high in bounds)
        self.action_spaces = {agent: Box(-1.0, 1.0, (2,)) for agent in self.possible_agents}

    @property
    def scenario(self) -> Scenario:
        return self._env.scenario

    def _by_agent(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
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
        return self._by_agent(local_views(observation)), {agent: {} for agent in self.agents}

    def step(self, actions: dict[str, Array]) -> tuple[dict[str, Any], ...]:
        if not self.agents:
            raise ResetNeeded("no episode is running; call reset() before step()")
        if odd := sorted(map(str, set(actions) ^ set(self.agents))):
            raise ValueError(f"give one action for each agent; missing or unknown: {odd}")
        joint = np.concatenate([checked_action(actions[agent], (2,)) for agent in self.agents])
        budget = self._env.simulator.state.budget[0].copy()
        observation, team_reward, _, truncated, info = self._env.step(joint)
        shared = {key: info[key].item() for key in ("cost", "repairs")}
        if truncated:  # None for NaN, which PettingZoo's seed test takes for a difference.
            shared["metrics"] = {k: None if np.isnan(v) else v for k, v in info["metrics"].items()}
        users = range(len(self.agents))
        infos = [{key: info[key][user].item() for key in _PER_USER_INFO} | shared for user in users]
        if truncated:
            self.agents = []
        return (
            self._by_agent(local_views(observation)),
            self._by_agent(self._rewards(team_reward, info, budget).tolist()),
            dict.fromkeys(self.possible_agents, False),
            dict.fromkeys(self.possible_agents, truncated),
            self._by_agent(infos),
        )

    def _rewards(self, team_reward: float, info: dict[str, Any], budget: Array) -> Array:
        weight = self._env.world.weight
        if self._reward == "team":
            return np.full(weight.size, team_reward)
        if self._reward == "own":
            return weight * info["on_time"]
        prices = self.scenario.scheduler
        alpha, beta, gamma = (
            for_each_user(price, self.scenario)
            for price in (prices.alpha_per_mhz, prices.beta_per_ghz, prices.gamma)
        )
        payoffs = np.zeros(weight.size)
        for user in np.flatnonzero(info["bandwidth_hz"]):
            payoffs[user] = potential_term(
                weight[user],
                info["risk"][user],
                info["bandwidth_hz"][user],
                info["compute_hz"][user],
                alpha[user],
                beta[user],
                budget_pressure(gamma[user], budget[user], prices.epsilon),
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
    """AegisEdge-v0 with an agent for each user, who sees its own row and the shared values.

    `reward` is the slot's reward for all ("team"), the user's weight if on time ("own"), or the
    paper's payoff, the user's marginal contribution to the potential ("marginal").
    """
    return AegisEdgeParallelEnv(AegisEdgeEnv(scenario, render_mode, **overrides), reward)
