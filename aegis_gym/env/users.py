"""One cell of users who decide alone, on arrays with a row for each user. It has no Gymnasium id:
users meet it through PettingZoo, and the evaluation runs their agents on it."""

from collections.abc import Mapping
from typing import Any

from gymnasium.vector.utils import batch_space

from aegis_gym.env.configured import Covers
from aegis_gym.env.single import SingleEnv
from aegis_gym.forms import EdgeUsers, Form, OffloadUsers, UserForm
from aegis_gym.scenario import ScenarioLike
from aegis_gym.simulation.by_user import REWARDS, UserSimulator
from aegis_gym.support.compiling import Array


def checked_reward(reward: Any, known: tuple[str, ...] = REWARDS) -> str:
    if isinstance(reward, str) and reward in known:
        return reward
    message = f"reward must be one of {', '.join(map(repr, known))}, got {reward!r}"
    if isinstance(reward, Mapping):
        message += f". That section belongs in the scenario: scenario={{'reward': {reward!r}}}"
    elif reward in REWARDS:
        message += '; it needs actions="discrete"'
    raise ValueError(message)


class UsersEnv(SingleEnv):
    """A step's reward has an entry for each user."""

    _form: type[UserForm]
    form: UserForm
    simulator: UserSimulator

    def __init__(
        self,
        scenario: ScenarioLike = None,
        render_mode: str | None = None,
        *,
        reward: str = REWARDS[0],
        covers: Covers = None,
        **overrides: Any,
    ) -> None:
        self._reward = checked_reward(reward)
        super().__init__(self._form, scenario, render_mode, covers, overrides)
        self.rows, self.row_action_space = self.scenario.n_users, self.action_space
        self.observation_space = batch_space(self.observation_space, self.rows)
        self.action_space = batch_space(self.action_space, self.rows)

    def _new_simulator(self, form: Form) -> UserSimulator:
        assert isinstance(form, UserForm)
        return form.simulator(1, 1, keep_positions=True, reward=self._reward)

    def action_masks(self) -> Array:
        self._require_reset("action_masks()")
        return self.simulator.masks()[0]

    def state(self) -> Array:
        """The slot form's observation."""
        self._require_reset("state()")
        return self.simulator.seen[0].copy()


class AegisEdgeUsersEnv(UsersEnv):
    _form = EdgeUsers


class AegisOffloadUsersEnv(UsersEnv):
    _form = OffloadUsers
