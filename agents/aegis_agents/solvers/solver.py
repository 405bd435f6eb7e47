"""The best choice of one option for each user, within the capacities of any number of servers.

A device takes no capacity, so a user's best option there is what any server must beat. At a server,
each pair of levels is worth its best variant. That leaves one knapsack for each server, which the
users link. Prices on all capacities tell what a user could get elsewhere. Each server's knapsack is
then solved in turn, for what it adds to that.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from aegis_agents.policy import NotApplicableError
from aegis_agents.solvers.knapsack import exact_where_quick, grid_of, solve_exactly
from aegis_agents.solvers.levels import ServerLevels, levels_of
from aegis_agents.solvers.pricing import prices_of, solve_by_prices
from aegis_agents.solvers.subgradient import seek_prices
from aegis_gym.encoding.options import OptionSet
from aegis_gym.support.compiling import Array, lean_kernel

Method = Literal["exact", "prices"]
_PRICE_STEPS = 40
_SWEEPS = 3
"""How often each server's knapsack is solved."""
_NOWHERE = -1


def _server_solver(
    levels: ServerLevels, n_users: int, method: Method | None
) -> Callable[[Array], Array]:
    if method == "exact":
        return partial(solve_exactly, grid_of(levels, n_users))
    if method == "prices":
        return partial(solve_by_prices, levels)
    return exact_where_quick(levels, n_users)


@lean_kernel
def _best_variants(values: Array, first: int, local: Array, gains: Array, variants: Array) -> None:
    """For (environments, users, servers, pairs), the best variant and its value beyond `local`.
    The options at the servers start at `first`."""
    num_envs, n_users, n_servers, n_pairs = gains.shape
    n_variants = (values.shape[2] - first) // (n_servers * n_pairs)
    for env in range(num_envs):
        for user in range(n_users):
            for server in range(n_servers):
                own = values[env, user, first + server * n_variants * n_pairs :]
                for pair in range(n_pairs):
                    best = 0
                    for variant in range(1, n_variants):
                        if own[variant * n_pairs + pair] > own[best * n_pairs + pair]:
                            best = variant
                    gains[env, user, server, pair] = own[best * n_pairs + pair] - local[env, user]
                    variants[env, user, server, pair] = best


@lean_kernel
def _add_demand(
    gains: Array,
    highest: Array,
    shares: Array,
    held_back: Array,
    prices: Array,
    costs: Array,
    demand: Array,
) -> None:
    """Let each user take its best pair at these prices, and write each pair's price to `costs`.
    `highest` has each user's highest gain at each server. Compute that is `held_back` counts as
    demand too."""
    num_envs, n_users, n_servers, n_pairs = gains.shape
    for env in range(num_envs):
        for server in range(n_servers):
            for pair in range(n_pairs):
                cost = prices[env, server, 0] * shares[server, pair, 0]
                costs[env, server, pair] = cost + prices[env, server, 1] * shares[server, pair, 1]
        for user in range(n_users):
            most, best_server, best_pair = 0.0, _NOWHERE, 0
            for server in range(n_servers):
                if highest[env, user, server] <= most:
                    continue
                own, cost = gains[env, user, server], costs[env, server]
                for pair in range(n_pairs):
                    if own[pair] - cost[pair] > most:
                        most, best_server, best_pair = own[pair] - cost[pair], server, pair
            if best_server != _NOWHERE:
                demand[env, best_server, 0] += shares[best_server, best_pair, 0]
                demand[env, best_server, 1] += shares[best_server, best_pair, 1]
        for server in range(n_servers):
            demand[env, server, 1] += held_back[env, server]


@lean_kernel
def _fill_offers(
    gains: Array,
    costs: Array,
    here: int,
    by_prices: bool,
    server: Array,
    pair: Array,
    values: Array,
) -> None:
    """Write what each pair at the server `here` adds to what its user has elsewhere.

    With `by_prices`, what a user frees elsewhere can be given out again, and the servers after
    this one are still open to it at their prices.
    """
    num_envs, n_users, n_servers, n_pairs = gains.shape
    for env in range(num_envs):
        for user in range(n_users):
            own, there, elsewhere = gains[env, user], server[env, user], 0.0
            if there != _NOWHERE and there != here:
                paid = costs[env, there, pair[env, user]] if by_prices else 0.0
                elsewhere = max(own[there, pair[env, user]] - paid, 0.0)
            if by_prices:
                for later in range(here + 1, n_servers):
                    for k in range(n_pairs):
                        elsewhere = max(elsewhere, own[later, k] - costs[env, later, k])
            for k in range(n_pairs):
                values[env, user, 1 + k] = own[here, k] - elsewhere


@lean_kernel
def _move(here: int, chosen: Array, server: Array, pair: Array) -> None:
    """Give the server `here` the users that its knapsack has `chosen`, and no others."""
    for env in range(chosen.shape[0]):
        for user in range(chosen.shape[1]):
            if chosen[env, user]:
                server[env, user], pair[env, user] = here, chosen[env, user] - 1
            elif server[env, user] == here:
                server[env, user] = _NOWHERE


def _at_stake(gains: Array) -> Array:
    """`gains` starts with the axes (environments, users, servers)."""
    return gains.reshape(*gains.shape[:2], -1).max(axis=2, initial=0).sum(axis=1) / gains.shape[2]


class Solver:
    """Takes values of (environments, users, options), and gives one option for each user.

    A rejection is worth 0, and minus infinity forbids an option. Without a `method`, the result is
    exact for one server where that is quick, and otherwise nearly best. `compute_limits`, of
    (environments, servers), are the shares of the compute that may be granted. With them, the
    result is always by prices.
    """

    def __init__(self, options: OptionSet, method: Method | None = None) -> None:
        n_users, n_servers = options.constants.n_users, options.constants.n_servers
        if method == "exact" and n_servers > 1:
            raise NotApplicableError(
                f"the exact solver is for one server, and there are {n_servers}"
            )
        self._options, levels = options, [levels_of(options, k) for k in range(n_servers)]
        self._levels = levels
        own_method = method if n_servers == 1 else None
        self._solvers = [_server_solver(one, n_users, own_method) for one in levels]
        taken_hz = np.column_stack([levels[0].bandwidth_hz, levels[0].compute_hz])[1:]
        self._shares = np.array([taken_hz / one.totals_hz for one in levels])

    def _solve_at(self, server: int, values: Array, compute_limits: Array | None) -> Array:
        if compute_limits is None:
            return self._solvers[server](values)
        return solve_by_prices(self._levels[server], values, compute_limits[:, server])

    def _split(self, values: Array) -> tuple[Array, Array, Array]:
        """The values of the options that need no server. Then, for each server and pair of levels,
        what its best variant gains over those, and that variant."""
        first_at_server = self._options.first_at_server
        without_server = values[..., :first_at_server].copy()
        without_server[..., 0] = 0
        gains = np.empty((*values.shape[:2], *self._shares.shape[:2]))
        variants = np.empty(gains.shape, np.int64)
        _best_variants(values, first_at_server, without_server.max(axis=2), gains, variants)
        return without_server, gains, variants

    def prices(self, values: Array, compute_limits: Array | None = None) -> tuple[Array, Array]:
        """What each server's whole bandwidth and whole compute are worth at the margin, as
        (environments, servers, 2). Then each environment's value at stake at one server."""
        _, gains, _ = self._split(values)
        if gains.shape[2] > 1:
            return self._market(gains, compute_limits)[0], _at_stake(gains)
        padded = np.zeros((*gains.shape[:2], 1 + gains.shape[3]))
        padded[..., 1:] = gains[:, :, 0]
        limits = None if compute_limits is None else compute_limits[:, 0]
        return prices_of(self._levels[0], padded, limits)[:, None], _at_stake(gains)

    def __call__(self, values: Array, compute_limits: Array | None = None) -> Array:
        options, n_pairs = self._options, self._shares.shape[1]
        if options.count == 1 + n_pairs:  # The options are one server's pairs of levels.
            return self._solve_at(0, values, compute_limits)
        without_server, gains, variants = self._split(values)
        server, pair = self._assign(gains, compute_limits)
        variant = variants[*np.indices(server.shape, sparse=True), server, pair]
        at_server = (
            options.first_at_server + (server * options.n_variants + variant) * n_pairs + pair
        )
        return np.where(server == _NOWHERE, without_server.argmax(axis=2), at_server)

    def _market(self, gains: Array, compute_limits: Array | None) -> tuple[Array, Array]:
        """Prices under which demand about fits, and what each pair then costs at each server."""
        (num_envs, _, n_servers, _), shares = gains.shape, self._shares
        prices, costs = np.zeros((num_envs, n_servers, 2)), np.zeros((num_envs, *shares.shape[:2]))
        if n_servers > 1:
            highest = gains.max(axis=3)
            held_back = np.zeros(prices.shape[:2]) if compute_limits is None else 1 - compute_limits
            add_demand = partial(_add_demand, gains, highest, shares, held_back, prices, costs)
            seek_prices(prices, _at_stake(highest)[:, None, None], add_demand, _PRICE_STEPS)
        return prices, costs

    def _assign(self, gains: Array, compute_limits: Array | None) -> tuple[Array, Array]:
        """Each user's server and pair of levels."""
        shape, (n_servers, n_pairs) = gains.shape[:2], gains.shape[2:]
        _, costs = self._market(gains, compute_limits)
        server, pair = np.full(shape, _NOWHERE), np.zeros(shape, np.int64)
        values = np.zeros((*shape, 1 + n_pairs))
        for sweep in range(_SWEEPS if n_servers > 1 else 1):
            for here in range(n_servers):
                _fill_offers(gains, costs, here, sweep < _SWEEPS - 2, server, pair, values)
                _move(here, self._solve_at(here, values, compute_limits), server, pair)
        return server, pair
