"""The option table: what an observation predicts for every option of every user.

A policy is a rule for the options' values, a mask and a solver. It reads all that it knows of an
option from this table, so it need not know the number of servers or the risk function.
"""

import math
import threading

import numpy as np
import numpy.typing as npt

from aegis_gym.encoding import observations as layout
from aegis_gym.encoding.checks import checked_choice
from aegis_gym.encoding.options import (
    OptionArrays,
    OptionSet,
    delays_to_risks,
    fill_device_delays,
    fill_server_delays,
    quality_of_option,
    server_options,
)
from aegis_gym.model.constants import Constants
from aegis_gym.model.rules import expected_reward, rejection_reward
from aegis_gym.model.tasks import TaskTerms
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, lean_kernel

_NOTHING = np.empty((0, 0, 0))


@lean_kernel
def _predict(
    constants: Constants, observations: Array, as_risks: bool, table: Array, energies_j: Array
) -> None:
    """Write delays or risks over a table of zeros, and energies unless that array is empty."""
    for env in range(table.shape[0]):
        observation = observations[env]
        for user in range(table.shape[1]):
            if not layout.user_fields(observation, user).active:
                continue
            row = table[env, user]
            energies = energies_j[env, user] if energies_j.size else row[:0]
            for server in range(constants.n_servers):
                task = layout.observed_task(constants, observation, user, server)
                own = server_options(constants, server)
                fill_server_delays(constants, task, row[own], energies[own])
            fill_device_delays(constants, task, row[1:], energies[1:])
            if as_risks:
                delays_to_risks(constants, task, row[1:])


@lean_kernel
def _fill_expected_rewards(
    constants: Constants,
    options: OptionArrays,
    observations: Array,
    risks: Array,
    delays_s: Array,
    energies_j: Array,
    probabilities: Array,
    keeps_budget: bool,
    rewards: Array,
) -> None:
    """`delays_s` and `energies_j` are empty if the reward does not depend on them."""
    for env in range(rewards.shape[0]):
        for user in range(rewards.shape[1]):
            seen = layout.user_fields(observations[env], user)
            row = rewards[env, user]
            risk = risks[env, user]
            task = TaskTerms(user, np.float64(seen.weight), np.float64(seen.deadline_s))
            if not seen.active:
                for k in range(row.size):
                    row[k] = -math.inf
                row[0] = 0.0
                continue
            for k in range(row.size):
                row[k] = probabilities[env, user, k] if probabilities.size else 1 - risk[k]
            if delays_s.size:
                if_rejected = rejection_reward(constants, task)
                for k in range(1, row.size):
                    predicted = quality_of_option(
                        options, k, delays_s[env, user, k], risk[k], energies_j[env, user, k]
                    )
                    row[k] = expected_reward(constants, task, predicted, row[k])
                    row[k] -= if_rejected
            else:  # With no branch inside, the compiler can vectorise the loop.
                for k in range(row.size):
                    predicted = quality_of_option(options, k, 0.0, risk[k], 0.0)
                    row[k] = expected_reward(constants, task, predicted, row[k])
            if keeps_budget:
                for k in range(row.size):
                    row[k] = row[k] if risk[k] <= seen.budget else -math.inf
            row[0] = 0.0


class OptionTable:
    """Every array broadcasts to (..., users, options), where `...` is the observations' batch.

    Option 0 rejects. Predictions are 0 for a rejection and for an idle user.

    Attributes:
        weight: The user's weight.
        budget: The user's risk budget.
        deadline_s: The task's deadline.
        place: 0 for a rejection, 1 for the device, and 2 + s for server s.
        variant: The model variant, from 0.
        accuracy: The variant's accuracy.
        bandwidth_hz: The bandwidth that the option takes of its server.
        compute_hz: The compute that it takes of its server.
        delay_s: The predicted delay.
        energy_j: The predicted energy of the user.
        risk: The predicted risk.
        allowed: False for idle users, for a variant on a device that cannot run it and, if the
            budget is enforced, over budget. It is always true for option 0.
    """

    def __init__(self, options: OptionSet, observations: Array) -> None:
        self._options = options
        self._leading = observations.shape[:-1]
        self._batch = observations if observations.ndim == 2 else observations[None]
        options.refresh_parts()
        # Each is computed when it is first read.
        self._risks: Array | None = None
        self._predictions: tuple[Array, Array] | None = None

    def _of_users(self, field: str) -> Array:
        values = getattr(layout.users_of(self._batch, self._options.scenario.n_users), field)
        return values.astype(np.float64).reshape(*self._leading, -1, 1)

    def _shaped(self, table: Array) -> Array:
        return table if self._leading else table[0]

    def _zeros(self) -> Array:
        return np.zeros((len(self._batch), self._options.scenario.n_users, self._options.count))

    @property
    def weight(self) -> Array:
        return self._of_users("weight")

    @property
    def budget(self) -> Array:
        return self._of_users("budget")

    @property
    def deadline_s(self) -> Array:
        return self._of_users("deadline_s")

    @property
    def place(self) -> Array:
        return self._options.arrays.place.copy()

    @property
    def variant(self) -> Array:
        return self._options.arrays.variant.copy()

    @property
    def accuracy(self) -> Array:
        return self._options.arrays.accuracy.copy()

    @property
    def bandwidth_hz(self) -> Array:
        return self._options.arrays.bandwidth_hz.copy()

    @property
    def compute_hz(self) -> Array:
        return self._options.arrays.compute_hz.copy()

    @property
    def _delays_and_energies(self) -> tuple[Array, Array]:
        if self._predictions is None:
            delays_s, energies_j = self._zeros(), self._zeros()
            _predict(self._options.constants, self._batch, False, delays_s, energies_j)
            self._predictions = delays_s, energies_j
        return self._predictions

    @property
    def delay_s(self) -> Array:
        return self._shaped(self._delays_and_energies[0])

    @property
    def energy_j(self) -> Array:
        return self._shaped(self._delays_and_energies[1])

    @property
    def risk(self) -> Array:
        if self._risks is None:
            risks = self._zeros()
            _predict(self._options.constants, self._batch, True, risks, _NOTHING)
            self._risks = risks
        return self._shaped(self._risks)

    @property
    def allowed(self) -> Array:
        limit = self.budget if self._options.scenario.enforce_budget else 1.0
        allowed = self.risk <= np.where(self._of_users("active") > 0, limit, -1.0)
        allowed[..., 0] = True
        if self._options.missing.size:
            allowed[..., self._options.missing] = False
        return allowed

    def expected_reward(self, on_time_probability: npt.ArrayLike | None = None) -> Array:
        """The scenario's reward that each option is expected to earn beyond a rejection.

        Args:
            on_time_probability: For each option; 1 - `risk` if not given.

        Returns:
            A new array of (..., users, options). An idle user's admissions have minus infinity,
                and so has a variant on a device that cannot run it.
        """
        return self._rewards(on_time_probability, keeps_budget=False)

    def _rewards(self, on_time_probability: npt.ArrayLike | None, keeps_budget: bool) -> Array:
        constants = self._options.constants
        risks = self.risk if self._leading else self.risk[None]
        probabilities = delays_s = energies_j = _NOTHING
        if on_time_probability is not None:
            given = np.broadcast_to(on_time_probability, risks.shape)
            probabilities = np.array(given, np.float64, order="C")
        if constants.own_reward or constants.energy_price_per_j:
            delays_s, energies_j = self._delays_and_energies
        rewards = np.empty(risks.shape)
        _fill_expected_rewards(
            constants,
            self._options.arrays,
            self._batch,
            risks,
            delays_s,
            energies_j,
            probabilities,
            keeps_budget,
            rewards,
        )
        if self._options.missing.size:
            rewards[..., self._options.missing] = -np.inf
        return self._shaped(rewards)

    def action(self, choices: npt.ArrayLike) -> Array:
        """The environment's action for one option for each user.

        Args:
            choices: Whole numbers of the shape (..., users).

        Returns:
            The action, or a batch of actions for a table of a batch.
        """
        shape = (*self._leading, self._options.scenario.n_users)
        return self._options.action(checked_choice(choices, shape, self._options.count))


def rewards_within_budget(table: OptionTable, on_time_probability: Array | None = None) -> Array:
    """`expected_reward`, with minus infinity over budget, also if the budget is not enforced."""
    return table._rewards(on_time_probability, keeps_budget=True)


_latest = threading.local()


def option_set_of(scenario: Scenario) -> OptionSet:
    """A user's scheduler asks for the same scenario's options in every slot."""
    options: OptionSet | None = getattr(_latest, "options", None)
    if options is None or options.scenario is not scenario:
        if not isinstance(scenario, Scenario):
            raise ValueError(
                f"expected a Scenario, such as env.unwrapped.scenario, got {scenario!r:.60}"
            )
        options = _latest.options = OptionSet(scenario)
    return options


def options(observation: npt.ArrayLike, scenario: Scenario) -> OptionTable:
    """The option table of a slot: every way to handle each user's task, and what it predicts.

    Args:
        observation: One observation of AegisEdge-v0 or AegisOffload-v0, or a batch of them.
        scenario: The environment's scenario.

    Returns:
        The table. `aegis_agents.best_action` turns values for its options into an action.
    """
    return OptionTable(option_set_of(scenario), layout.checked_observation(observation, scenario))


def predicted_risk(observation: npt.ArrayLike, scenario: Scenario) -> Array:
    """Predict the risk of each user's task under each pair of levels.

    Args:
        observation: One observation of AegisEdge-v0, or a batch of them.
        scenario: The environment's scenario.

    Returns:
        An array of the shape (..., users, bandwidth levels, compute levels). Idle users have NaN.
    """
    table = options(observation, scenario)
    if scenario.has_offloading:
        raise ValueError("with offloading, a risk depends on the place too; use options(...).risk")
    risks = np.where(table._of_users("active") > 0, table.risk[..., 1:], np.nan)
    return risks.reshape(*risks.shape[:-1], *table._options.levels)
