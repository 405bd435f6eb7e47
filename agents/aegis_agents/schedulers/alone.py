"""Policies in which each user decides from its own view, and the two baselines among them."""

import copy
from typing import Any

import numpy as np
import numpy.typing as npt

from aegis_agents.policy import Policy, State
from aegis_agents.schedulers.aegis import to_potentials
from aegis_agents.support.observation_limits import Limits
from aegis_gym.forms import Form, UserForm, user_form_for
from aegis_gym.forms.users.broadcast import N_COLUMNS, update_broadcasts
from aegis_gym.forms.users.views import budgets_in, facts_in, risks_in
from aegis_gym.model.constants import potential_prices
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array


class LonePolicy(Policy):
    """On the other forms it makes the users' views itself. Its memory is the servers' broadcast."""

    decides_alone = True

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.memory_size = scenario.servers.count * N_COLUMNS
        self._takes_views = False
        self._user: int | None = None
        self._use(user_form_for(scenario)(scenario))

    def _use(self, form: UserForm) -> None:
        self.choices = form.choices

    def choose(self, views: Array, users: Array, deterministic: bool) -> Array:
        """A choice for each row of `views`. `users` has the number of each row's user."""
        raise NotImplementedError

    def decide_batch(self, observations: Array, memory: Array, deterministic: bool) -> Array:
        size = len(observations)
        n_users = self.scenario.n_users
        broadcasts = memory.reshape(size, -1, N_COLUMNS)
        views, shown, _masks = self.choices.describe(observations, broadcasts)
        users = np.tile(np.arange(n_users), size)
        choices = self.choose(views.reshape(len(users), -1), users, deterministic)
        requests = self.choices.requests(choices.reshape(size, n_users), shown)
        everyone = np.ones(size, bool)
        update_broadcasts(self.choices.constants, observations, requests, everyone, broadcasts)
        return self.actions.encode(requests)

    def play_on(self, form: type[Form]) -> None:
        if not issubclass(form, UserForm):  # It was written for these forms' own views.
            super().play_on(form)
            return
        self._use(own := form(self.scenario))
        self.observation_space = own.agent_observation_space
        self.action_space = own.agent_action_space
        self._view_limits = Limits(own.agent_observation_space)
        self._takes_views = True

    def for_user(self, user: int) -> "LonePolicy":
        """A copy that takes every view as this user's."""
        own = copy.copy(self)
        own._user = user
        return own

    def _users_of(self, n_rows: int) -> Array:
        """Rows of whole cells are in the users' order."""
        if self._user is not None:
            return np.full(n_rows, self._user)
        return np.arange(n_rows) % self.scenario.n_users

    def _require_equal_users(self) -> None:
        scenario = self.scenario
        constants = self.choices.constants
        own = constants.transmit_power_w, constants.risk_sensitivity, constants.max_budget
        table = np.column_stack([*own, constants.eta, potential_prices(scenario)])
        if np.any(table != table[0]) or self.choices.reward_reads("user"):
            raise ValueError(
                "the users of this scenario have constants or rewards of their own, so the policy "
                f"must know whose view it gets; pass the views of all {scenario.n_users} users in "
                "one array"
            )

    def predict(
        self,
        observation: Any,
        state: State | None = None,
        episode_start: npt.ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, State | None]:
        """On the form of users who decide alone, it takes one view or any batch of views."""
        if not self._takes_views:
            return super().predict(observation, state, episode_start, deterministic)
        if isinstance(observation, dict) and "observation" in observation:
            observation = observation["observation"]
        shape = np.shape(observation)
        (size,) = self.observation_space.shape
        if shape[-1:] != (size,):
            raise ValueError(
                f"expected one user's observation of {size} entries, or an array of those; got "
                f"{observation!r:.60}"
            )
        views = np.array(observation, np.float32, order="C").reshape(-1, size)
        self._view_limits.check(views)
        choices = self.choose(views, self._users_of(len(views)), deterministic)
        if self._user is None and len(views) % self.scenario.n_users:  # They could be anybody's.
            self._require_equal_users()  # Only now do we know what the reward reads.
        return choices.reshape(shape[:-1])[()], None


class Selfish(LonePolicy):
    """Each user takes the option with its best term of AEGIS's potential."""

    pays_prices = False

    def choose(self, views: Array, users: Array, deterministic: bool) -> Array:
        choices = self.choices
        _, own = facts_in(views, self.choices.n_shown)
        values = choices.values(views, users, self.pays_prices)
        risks = np.zeros_like(values)
        risks[:, 1:] = risks_in(views[:, : choices.count - 1])
        prices = potential_prices(self.scenario)[users]
        epsilon = self.scenario.scheduler.epsilon
        as_one_cell = (own.has_task > 0)[None], budgets_in(own)[None], risks[None], prices[None]
        to_potentials(choices.options, *as_one_cell, True, epsilon, values[None])
        return values.argmax(axis=1)


class PostedPrices(Selfish):
    """The same, less the posted prices of what the option takes."""

    pays_prices = True
