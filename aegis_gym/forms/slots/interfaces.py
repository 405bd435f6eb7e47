"""Other views of a slot form's observation and action, apart from any environment.

An interface serves a wrapper, a training batch and an evaluated agent alike, so the three cannot
drift apart. Its methods take one observation or a batch.
"""

from typing import Any

import numpy as np
from gymnasium import spaces

from aegis_gym.encoding.actions import actions_of
from aegis_gym.encoding.checks import checked_choice
from aegis_gym.encoding.observations import (
    QUEUE,
    SHARED_FIELDS,
    USER_FIELDS,
    Fields,
    observation_space,
    users_in,
    users_of,
)
from aegis_gym.encoding.options import OptionSet
from aegis_gym.encoding.table import OptionTable
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array


class Interface:
    """The environment's own flat observation and action."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.observation_space: spaces.Space[Any] = observation_space(scenario)
        self.action_space: spaces.Space[Any] = actions_of(scenario).space()

    def observe(self, observation: Array) -> Any:
        """What the agent sees of the environment's observation."""
        return observation

    def act(self, action: Any, observation: Array) -> Array:
        """The environment's action for the agent's."""
        return action


class NamedFields(Interface):
    """A dict of the observation's fields, in the flat observation's scaling."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.observation_space = named_space(observation_space(scenario))

    def observe(self, observation: Array) -> Any:
        return _named(observation)


def named_space(flat: spaces.Box) -> spaces.Dict:
    low, high = _named(flat.low), _named(flat.high)
    return spaces.Dict({key: spaces.Box(low[key], high[key]) for key in low})


def _named(observation: Array) -> dict[str, Array]:
    users = users_of(observation, users_in(observation.shape[-1]) or 0)
    shared = observation[..., QUEUE:]
    per_user = {name: values.copy() for name, values in zip(USER_FIELDS, users, strict=True)}
    return per_user | {name: shared[..., k, None].copy() for k, name in enumerate(SHARED_FIELDS)}


def unnamed(named: Any) -> Array | None:
    """The flat observation again, or None if these are not the fields of one."""
    if set(named) != {*USER_FIELDS, *SHARED_FIELDS}:
        return None
    if len({named[name].shape for name in USER_FIELDS}) > 1:
        return None
    rows = np.stack([named[name] for name in USER_FIELDS], axis=-1)
    shared = [named[name] for name in SHARED_FIELDS]
    return np.concatenate([rows.reshape(*rows.shape[:-2], -1), *shared], axis=-1)


class LevelChoices(Interface):
    """One discrete choice for each user: a rejection or a pair of levels."""

    def __init__(self, scenario: Scenario) -> None:
        if scenario.allocation != "levels":
            raise ValueError('level actions need a scenario with allocation = "levels"')
        super().__init__(scenario)
        self.options = OptionSet(scenario)
        self.action_space = spaces.MultiDiscrete([self.options.count] * scenario.n_users)

    def act(self, action: Any, observation: Array) -> Array:
        shape = (*observation.shape[:-1], self.scenario.n_users)
        return self.options.action(checked_choice(action, shape, self.options.count))

    def masks(self, observation: Array) -> Array:
        """The allowed options of all users, end to end."""
        allowed = OptionTable(self.options, observation).allowed
        return allowed.reshape(*observation.shape[:-1], -1)


def local_views(observation: Array, scenario: Scenario) -> Array:
    """For each user, the observation of a cell in which it is the only user."""
    fields = Fields(observation, scenario)
    own = [np.column_stack(fields.users)]
    shared = [observation[QUEUE:]]
    if scenario.has_offloading:
        own += [fields.gains, fields.devices[:, None]]
        shared = [fields.queues_s, fields.backlogs_s, *shared]
    return np.hstack([*own, np.tile(np.concatenate(shared), (scenario.n_users, 1))])
