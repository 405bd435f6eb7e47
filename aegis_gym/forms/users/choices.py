"""From a slot to its users' views, and from their choices back to requests."""

import math
from functools import partial
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from aegis_gym.encoding.marks import NOBODY, SHOWN_SERVERS
from aegis_gym.encoding.options import OptionArrays, option_arrays, option_at, placed_options
from aegis_gym.forms.users import views as layout
from aegis_gym.forms.users.values import fill_values
from aegis_gym.model.constants import (
    DEVICE,
    FIRST_SERVER,
    REJECTED,
    Constants,
    constants_of,
    parts_of,
)
from aegis_gym.model.requests import no_requests, set_request
from aegis_gym.model.tasks import Option
from aegis_gym.model.work import exists
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array, lean_kernel
from aegis_gym.support.threads import new_supply, together

_PADDING = 16
"""It keeps two threads' rooms off one cache line."""


def view_space(n_marks: int, n_shown: int) -> Box:
    n_facts = n_shown * layout.N_SERVER_FACTS + layout.N_USER_FACTS
    high = np.array([1.0] * n_marks + [layout.LIMIT] * n_facts, np.float32)
    return Box(-high, high)


@lean_kernel
def _fill_requests(
    constants: Constants, options: OptionArrays, shown: Array, choices: Array, requests: Array
) -> None:
    """An option that does not exist is a rejection."""
    for env in range(len(choices)):
        for user in range(constants.n_users):
            choice = choices[env, user]
            place, variant, bandwidth_hz, compute_hz = option_at(options, choice)
            server = shown[env, user, options.server[choice]]
            if place == REJECTED or server == NOBODY or not exists(constants, place, variant):
                continue
            place = DEVICE if place == DEVICE else FIRST_SERVER + server
            set_request(requests[env], user, Option(place, variant, bandwidth_hz, compute_hz))


class UserChoices:
    """The options that a user chooses from, in which a server is a rank among the `n_shown`."""

    def __init__(self, scenario: Scenario, n_shown: int) -> None:
        self.scenario = scenario
        self.n_shown = n_shown
        self.constants = constants = constants_of(scenario)
        levels = constants.bandwidth_levels_hz.size, constants.compute_levels_hz.size
        placed = placed_options(n_shown, constants.accuracy.size, levels, n_shown == SHOWN_SERVERS)
        self.options = option_arrays(constants, placed)
        self.count = len(placed)
        self.space = view_space(self.count - 1, n_shown)
        self._room_size = 2 + SHOWN_SERVERS + constants.accuracy.size * math.prod(levels)

    def __reduce__(self) -> tuple[Any, ...]:
        return UserChoices, (self.scenario, self.n_shown)

    def _refresh_parts(self) -> None:
        for part in parts_of(self.constants):
            part.refresh()

    def reward_reads(self, label: str) -> bool:
        """Whether the user's own reward has so far read this label of a task."""
        return any(label in part.labels_read for part in parts_of(self.constants))

    def describe(self, seen: Array, broadcasts: Array, threads: int = 1) -> tuple[Array, ...]:
        """For a batch of slots' observations, each user's view, servers and mask."""
        users = len(seen), self.scenario.n_users
        views = np.empty((*users, *self.space.shape), np.float32)
        shown = np.empty((*users, self.n_shown), np.int64)
        masks = np.empty((*users, self.count), bool)
        rooms = np.zeros((threads, self._room_size + _PADDING))
        self._refresh_parts()
        supply = new_supply(threads)
        together(
            threads,
            layout.describe_users,
            self.constants,
            seen,
            broadcasts,
            supply,
            rooms,
            shown,
            views,
            masks,
        )
        return views, shown, masks

    def requests(self, choices: Array, shown: Array) -> Array:
        """For valid choices of the shape (environments, users)."""
        requests = no_requests(*choices.shape)
        _fill_requests(self.constants, self.options, shown, choices, requests)
        return requests

    def values(self, views: Array, users: Array, pays_prices: bool) -> Array:
        """For a row of `views` for each of `users`, each choice's expected reward beyond a
        rejection, less its posted cost if `pays_prices`. A closed one has minus infinity."""
        values = np.full((len(views), self.count), -np.inf)
        values[:, 0] = 0
        self._refresh_parts()
        room = np.empty((2, self.count))
        fill = partial(fill_values, self.constants, self.options, self.n_shown, users, views)
        reads_place = self.reward_reads("place")
        fill(pays_prices, reads_place, room, values)
        if self.reward_reads("place") != reads_place:  # It has just done so for the first time.
            fill(pays_prices, True, room, values)
        return values
