"""The forms in which each user decides alone. Their spaces are those of one user."""

from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box, Discrete

from aegis_gym.encoding.actions import PlacedActions
from aegis_gym.encoding.checks import checked_choice
from aegis_gym.encoding.marks import SHOWN_SERVERS
from aegis_gym.encoding.observations import observation_space
from aegis_gym.encoding.users.choices import UserChoices, view_space
from aegis_gym.encoding.users.views import facts_in
from aegis_gym.forms.base import Form, Size
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.presets import OFFLOAD_PRESET
from aegis_gym.simulation.by_user import UserSimulator
from aegis_gym.support.compiling import Array


class UserForm(Form):
    n_shown: ClassVar[int]
    action_space: Discrete

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.choices, self.episode_steps = UserChoices(scenario, self.n_shown), scenario.n_slots
        self.observation_space, self.action_space = self.choices.space, Discrete(self.choices.count)

    @property
    def state_space(self) -> Box:
        return observation_space(self.scenario)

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
        old, new = (
            (one.n_users, *PlacedActions(one).sizes, one.has_offloading)
            for one in (self.scenario, scenario)
        )
        if old != new:
            raise ValueError(
                "the new scenario has other numbers of users, servers, variants or levels, which "
                "would change the agents or the spaces of this environment; make a new one"
            )
        return form

    def simulator(
        self, num_envs: int, num_threads: int | None, keep_positions: bool, **rewards: Any
    ) -> UserSimulator:
        return UserSimulator(self.choices, num_envs, num_threads, keep_positions, **rewards)

    def decode(self, action: Any, leading: tuple[int, ...]) -> Array:
        """The choices stay choices, since only the simulator knows each user's servers."""
        n_users = self.scenario.n_users
        return checked_choice(action, (*leading, n_users), self.choices.count).reshape(-1, n_users)


class EdgeUsers(UserForm):
    env_id, other_problem, n_shown = "AegisEdgeUsers-v0", "AegisOffloadUsers-v0", 1


class OffloadUsers(UserForm):
    env_id, other_problem, preset = EdgeUsers.other_problem, EdgeUsers.env_id, OFFLOAD_PRESET
    slot_actions, n_shown = PlacedActions, SHOWN_SERVERS
