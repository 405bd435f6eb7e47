"""Scenarios on files of places, and what was read from those."""

import numpy as np
from helpers import make

from aegis_gym import Scenario
from aegis_gym.traces.cache import places_of, server_positions_m

METRES = {"x_column": "x", "y_column": "y"}
DEGREES = {"latitude_column": "lat", "longitude_column": "lon"}
TIMED = {"time_column": "t", "time_unit": "s"}


def moving(files, centre=(0, 0), n_users=1, n_slots=10, **trace):
    mobility = {"centre": centre, "trace": {"files": files, **trace}}
    return Scenario(n_users=n_users, n_slots=n_slots, mobility=mobility, tasks={"user_activity": 1})


def world_of(scenario, seed=0):
    (env := make(scenario=scenario)).reset(seed=seed)
    return env.unwrapped.world


def paths_of(scenario):
    """For each track, x + iy at each whole slot from its first fix to its last."""
    return [
        np.interp(np.arange(track.slots[0], track.slots[-1] + 0.5), track.slots, track.position_m)
        for track in places_of(scenario)[1].tracks
    ]


def sites_in(files, centre, count=2, **sites):
    servers = {"count": count, "sites": {"files": files, **sites}}
    return server_positions_m(Scenario(servers=servers, mobility={"centre": centre}))
