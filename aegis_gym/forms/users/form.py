"""The spaces of AegisEdgeUsers-v0 and AegisOffloadUsers-v0. They have a row for each user."""

from collections.abc import MutableMapping
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from aegis_gym.encoding.actions import PlacedActions
from aegis_gym.encoding.marks import SHOWN_SERVERS
from aegis_gym.episodes import Episodes
from aegis_gym.forms.base import Form, Size
from aegis_gym.forms.users.choices import UserChoices, view_space
from aegis_gym.forms.users.stepper import REWARDS, UserStepper, checked_reward, reward_on_system
from aegis_gym.forms.users.views import facts_in
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.presets import OFFLOAD_PRESET
from aegis_gym.support.compiling import Array


def _counts(scenario: Scenario) -> tuple[Any, ...]:
    return scenario.n_users, *PlacedActions(scenario).sizes, scenario.has_offloading


class UserForm(Form):
    is_multi_agent = True
    has_masks = True
    info_keys = ("cost", "repaired", "on_time", "energy_j")
    n_shown: ClassVar[int]

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.choices = UserChoices(scenario, self.n_shown)
        view = self.choices.space
        rows = scenario.n_users, 1
        self.observation_space = Box(np.tile(view.low, rows), np.tile(view.high, rows))
        self.action_space = MultiDiscrete(np.full(scenario.n_users, self.choices.count))

    @property
    def agent_observation_space(self) -> Box:
        return self.choices.space

    @property
    def agent_action_space(self) -> Discrete:
        return Discrete(self.choices.count)

    @classmethod
    def check(cls, scenario: Scenario) -> None:
        if scenario.allocation != "levels":
            raise ValueError(
                'users who decide alone choose among the levels; set allocation = "levels"'
            )
        super().check(scenario)

    @staticmethod
    def _size(n_choices: int) -> Size:
        return Size(None, f"{n_choices} actions for each user")

    @classmethod
    def size_in(cls, scenario: Scenario) -> Size:
        return cls._size(UserChoices(scenario, cls.n_shown).count)

    @classmethod
    def size_with(cls, bounds: Array, action_space: Any) -> Size | None:
        if not isinstance(action_space, Discrete):
            return None
        ours = view_space(int(action_space.n) - 1, cls.n_shown)
        is_ours = np.array_equal(bounds, [ours.low, ours.high])
        return cls._size(int(action_space.n)) if is_ours else None

    @staticmethod
    def is_raw(frames: Array, size: Size, tolerance: float) -> bool:
        _, own = facts_in(frames, 1)
        return bool(np.all(np.abs(np.abs([own.has_task, own.gate]) - 1) <= tolerance))

    def under(self, scenario: Scenario) -> Form:
        """The agents and the state must stay as they are too."""
        form = super().under(scenario)
        if _counts(scenario) != _counts(self.scenario):
            raise ValueError(
                "the new scenario has other numbers of users, servers, variants or levels, which "
                "would change the agents or the spaces of this environment; make a new one"
            )
        return form

    @classmethod
    def take_options(cls, keywords: MutableMapping[str, Any]) -> dict[str, Any]:
        return {"reward": checked_reward(keywords.pop("reward"))} if "reward" in keywords else {}

    def stepper(self, episodes: Episodes, reward: str | None = None) -> UserStepper:
        reward = reward_on_system(reward) if episodes.is_measured else reward or REWARDS[0]
        return UserStepper(episodes, self.choices, reward, cost_weight=0.0)


class EdgeUsers(UserForm):
    env_id = "AegisEdgeUsers-v0"
    other_problem = "AegisOffloadUsers-v0"
    n_shown = 1


class OffloadUsers(UserForm):
    env_id = "AegisOffloadUsers-v0"
    other_problem = EdgeUsers.env_id
    preset = OFFLOAD_PRESET
    slot_actions = PlacedActions
    n_shown = SHOWN_SERVERS
