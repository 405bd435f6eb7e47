"""A scenario's numbers in the form that kernels take."""

from typing import NamedTuple

import numpy as np

from aegis_gym.model.parts import Part, PartAddress, addresses_of
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.fields import PerUser
from aegis_gym.support.compiling import Array, KnownZero, packed

REJECTED, DEVICE, FIRST_SERVER = range(3)
"""The places of a task. Server s is the place `FIRST_SERVER + s`."""
ALPHA, BETA, GAMMA = range(3)


class Constants(NamedTuple):
    n_users: int
    n_servers: int
    slot_s: float
    continuous: bool
    enforce_budget: bool
    has_offloading: bool
    has_device: bool
    has_backlog: bool
    has_split: int

    server_bandwidth_hz: Array
    server_compute_hz: Array
    """The capacities of each server."""
    bandwidth_levels_hz: Array
    compute_levels_hz: Array
    reference_bandwidth_hz: float
    reference_compute_hz: float

    data_factor: Array
    cycles_factor: Array
    device_factor: Array
    head_factor: Array
    accuracy: Array
    """For each variant. One that cannot run on the device has an infinite `device_factor`."""

    transmit_power_w: Array
    risk_sensitivity: Array
    max_budget: Array
    eta: Array
    """For each user."""

    noise_w_per_hz: float
    rho_0: float
    kappa_rec: float
    gate_threshold: float
    device_power_w: float
    energy_price_per_j: float

    own_rate: int
    own_risk: int
    own_refill: int
    own_reward: int
    """The address of the user's own function, or 0 for the paper's."""


def for_each_user(value: PerUser, scenario: Scenario) -> Array:
    return np.full(scenario.n_users, value, dtype=np.float64)


def potential_prices(scenario: Scenario) -> Array:
    """For each user, the `ALPHA`, `BETA` and `GAMMA` of AEGIS's potential."""
    own = scenario.scheduler
    prices = own.alpha_per_mhz, own.beta_per_ghz, own.gamma
    return np.column_stack([for_each_user(price, scenario) for price in prices])


def noise_w_per_hz(scenario: Scenario) -> float:
    return 10 ** (scenario.channel.noise_dbm_per_hz / 10 - 3)


def _device_factors(scenario: Scenario) -> Array:
    variants = scenario.variants
    factors = np.array(variants.device_factor or variants.cycles_factor)
    return np.where((factors > 0) & (scenario.device is not None), factors, np.inf)


_first: dict[bool, Constants] = {}
"""For the general kernels and for the usual ones. Later constants are packed as these were."""


def constants_of(scenario: Scenario) -> Constants:
    """They hold addresses in this process, so make them again after unpickling."""
    budget = scenario.budget
    variants = scenario.variants
    own = addresses_of(scenario)
    # Loops that may call a part, or meet a split, cannot be vectorised. So the usual kernels, which
    # have neither, are compiled apart.
    is_general = bool(own) or variants.has_split
    absent = 0 if is_general else KnownZero()
    constants = Constants(
        n_users=scenario.n_users,
        n_servers=scenario.servers.count,
        slot_s=scenario.slot_s,
        continuous=scenario.allocation == "continuous",
        enforce_budget=scenario.enforce_budget,
        has_offloading=scenario.has_offloading,
        has_device=scenario.device is not None,
        has_backlog=scenario.servers.backlog,
        has_split=1 if variants.has_split else absent,
        server_bandwidth_hz=scenario.server_bandwidth_hz,
        server_compute_hz=scenario.server_compute_hz,
        bandwidth_levels_hz=np.array(scenario.capacity.bandwidth_levels_hz),
        compute_levels_hz=np.array(scenario.capacity.compute_levels_hz),
        reference_bandwidth_hz=budget.reference_bandwidth_hz,
        reference_compute_hz=budget.reference_compute_hz,
        data_factor=np.array(variants.data_factor),
        cycles_factor=np.array(variants.cycles_factor),
        device_factor=_device_factors(scenario),
        head_factor=np.array(variants.head_factor or np.zeros(len(variants.accuracy))),
        accuracy=np.array(variants.accuracy),
        transmit_power_w=for_each_user(scenario.channel.transmit_power_w, scenario),
        risk_sensitivity=for_each_user(budget.risk_sensitivity, scenario),
        max_budget=for_each_user(budget.maximum, scenario),
        eta=for_each_user(budget.eta, scenario),
        noise_w_per_hz=noise_w_per_hz(scenario),
        rho_0=budget.rho_0,
        kappa_rec=budget.kappa_rec,
        gate_threshold=budget.gate_threshold,
        device_power_w=scenario.device.power_w if scenario.device else 0.0,
        energy_price_per_j=scenario.reward.energy_price_per_j,
        own_rate=own.get("channel.rate_function", absent),
        own_risk=own.get("budget.risk_function", absent),
        own_refill=own.get("budget.refill_function", absent),
        own_reward=own.get("reward.function", absent),
    )
    result = packed(constants, like=_first.get(is_general))
    _first.setdefault(is_general, result)
    return result


def parts_of(constants: Constants) -> list[Part]:
    """The user's own functions. Refresh them before a kernel runs, since a user may change a value
    that one of them reads."""
    own = constants.own_rate, constants.own_risk, constants.own_refill, constants.own_reward
    return [address.part for address in own if isinstance(address, PartAddress)]
