"""The world: all that no action can change. Kernels take it as arrays, and users as `World`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array

GAIN_RANGE = (1e-30, 1.0)
"""Gains are clipped to this, so that the observation has finite bounds and loses nothing."""


class WorldArrays(NamedTuple):
    """In a batch, each array gains a leading axis.

    There is one row more than there are slots. The last row of tasks is never played: it makes the
    last observation an ordinary one, which is what bootstrapping at a time limit needs.
    """

    active: Array
    data_bits: Array
    cycles: Array
    deadline_s: Array
    """(rows, users)."""
    weight: Array
    device_hz: Array
    """(users)."""
    gain: Array
    """(servers, rows, users). Slot k meets row k + 1."""
    load_cycles: Array
    """(servers, rows)."""
    estimated_gain: Array
    estimated_load_cycles: Array
    """Row k estimates row k + 1. They have no rows if the estimate is row k itself."""
    stress_span: Array
    """The first slot of stress and the first after it, counted from 1; (0, 0) for none."""
    outage_span: Array
    outage_server: Array
    lost_requests: Array


@dataclass(frozen=True, eq=False)
class World:
    """One episode's world, read-only. Step k is judged on row k + 1 of `gain` and `load_cycles`,
    and sees an estimate from the rows before. On the offloading ids, both end with an axis of
    servers."""

    active: Array
    data_bits: Array
    cycles: Array
    deadline_s: Array
    weight: Array
    gain: Array
    load_cycles: Array
    stress_slots: range
    """The stressed slots, counted from 1."""
    lost_requests: int
    """Requests of a trace or a process that found every user busy. They are no tasks."""
    device_hz: Array
    """Each user's own compute; 0 where there is no device."""
    outage_slots: range
    outage_server: int | None
    position_m: Array | None = None
    """(slots + 1, users, 2): metres east and north of the centre, in the rows of `gain`, with NaN
    for an absent user. It is None if the gains come from the channel's trace or process."""


def blank_worlds(scenario: Scenario, num_envs: int) -> WorldArrays:
    rows = scenario.n_slots + 1
    users = scenario.n_users
    servers = scenario.servers.count
    estimated_rows = 0 if scenario.estimate.is_previous_row else rows
    return WorldArrays(
        active=np.empty((num_envs, rows, users), bool),
        data_bits=np.empty((num_envs, rows, users)),
        cycles=np.empty((num_envs, rows, users)),
        deadline_s=np.empty((num_envs, rows, users)),
        weight=np.empty((num_envs, users)),
        device_hz=np.zeros((num_envs, users)),
        gain=np.empty((num_envs, servers, rows, users)),
        load_cycles=np.empty((num_envs, servers, rows)),
        estimated_gain=np.empty((num_envs, servers, estimated_rows, users)),
        estimated_load_cycles=np.empty((num_envs, servers, estimated_rows)),
        stress_span=np.empty((num_envs, 2), np.int64),
        outage_span=np.zeros((num_envs, 2), np.int64),
        outage_server=np.zeros((num_envs, 1), np.int64),
        lost_requests=np.empty((num_envs, 1), np.int64),
    )


def one_world(worlds: WorldArrays, env: int) -> WorldArrays:
    return WorldArrays(*[array[env] for array in worlds])


def as_users_see(by_server: Array, with_servers: bool) -> Array:
    """A view with the servers' axis last, or without it."""
    return np.moveaxis(by_server, 0, -1) if with_servers else by_server[0]


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def public_world(world: WorldArrays, with_servers: bool, position_m: Array | None) -> World:
    if position_m is not None:
        position_m = _read_only(position_m[..., None].view(np.float64))
    outage = range(*world.outage_span)
    return World(
        active=_read_only(world.active[:-1]),
        data_bits=_read_only(world.data_bits[:-1]),
        cycles=_read_only(world.cycles[:-1]),
        deadline_s=_read_only(world.deadline_s[:-1]),
        weight=_read_only(world.weight),
        gain=_read_only(as_users_see(world.gain, with_servers)),
        load_cycles=_read_only(as_users_see(world.load_cycles, with_servers)),
        stress_slots=range(*world.stress_span),
        lost_requests=world.lost_requests.item(),
        device_hz=_read_only(world.device_hz),
        outage_slots=outage,
        outage_server=world.outage_server.item() if outage else None,
        position_m=position_m,
    )


def max_load_cycles(scenario: Scenario) -> Array:
    """For each server, the highest load that any world of the scenario can hold."""
    if scenario.load.trace:
        unstressed = scenario.server_compute_hz * scenario.slot_s
    else:
        highest = scenario.load.range_cycles[1] * scenario.resource_scale
        unstressed = np.full(scenario.servers.count, highest)
    return unstressed * scenario.stress.load_factor
