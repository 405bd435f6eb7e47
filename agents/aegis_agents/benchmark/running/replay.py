"""What a record keeps of the episode that the replay shows. Its tasks come from the task log."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aegis_agents.benchmark.running.causes import CAUSES
from aegis_gym.episodes import Episodes
from aegis_gym.support.compiling import Array
from aegis_gym.traces.cache import server_positions_m

MAX_SLOTS, MAX_USERS, MAX_SERVERS = 240, 80, 12
"""A larger scenario shows its first ones. The limit on servers is only for their bars."""
_OF_THE_WORLD = ["slot", "user", "weight", "data_bits", "cycles", "deadline_s"]


def _as_text(table: Any) -> str:
    return table.to_csv(index=False, float_format="%.4g", lineterminator="\n")


def _decisions(tasks: Any) -> Any:
    """To keep it small, what is 0 or as it was asked for is left empty."""
    asked = tasks[["asked_bandwidth_hz", "asked_compute_hz"]].to_numpy() / (1e6, 1e9)
    granted = tasks[["bandwidth_hz", "compute_hz"]].to_numpy() / (1e6, 1e9)
    granted[(granted == asked) | (granted == 0)] = np.nan
    kept = [
        "budget",
        "asked_place",
        "asked_variant",
        "predicted_risk",
        "predicted_delay_s",
        "delay_s",
    ]
    return tasks[kept].assign(
        cause=tasks["cause"].map(["", *CAUSES].index),
        repaired=tasks["repaired"].astype(int),
        asked_mhz=asked[:, 0],
        asked_ghz=asked[:, 1],
        granted_mhz=granted[:, 0],
        granted_ghz=granted[:, 1],
    )


def _points(position_m: Array) -> list[Any]:
    """Whole metres east and north, or None where a user is absent."""
    return [None if np.isnan(one) else [round(one.real), round(one.imag)] for one in position_m]


def replay_of(
    episodes: Episodes, env: int, tasks: Any, rewards: Array, servers: Mapping[str, Array]
) -> dict[str, Any]:
    """`rewards` has each slot's, of all users."""
    scenario = episodes.scenario
    world = episodes.world(env)
    tasks = tasks[(tasks["slot"] <= MAX_SLOTS) & (tasks["user"] < MAX_USERS)]
    position_m = episodes.world_supply.positions_m[env]
    cell = None
    if position_m is not None:
        cell = {
            "radius_m": scenario.mobility.radius_m,
            "servers": _points(server_positions_m(scenario)),
            "users": list(map(_points, position_m[1 : MAX_SLOTS + 1, :MAX_USERS])),
        }
    sizes = scenario.n_slots, scenario.n_users, scenario.servers.count
    return {
        "world": {
            "sizes": list(sizes),
            "shown": np.minimum(sizes, (MAX_SLOTS, MAX_USERS, MAX_SERVERS)).tolist(),
            "slot_s": scenario.slot_s,
            "has_variants": len(scenario.variants.accuracy) > 1,
            "models": list(scenario.variants.names or ()),
            "stress": world.stress_span.tolist(),
            "outage": world.outage_span.tolist(),
            "outage_server": world.outage_server.item(),
            "tasks": _as_text(tasks[_OF_THE_WORLD]),
            "map": cell,
        },
        "tasks": _as_text(_decisions(tasks)),
        "rewards": rewards[:MAX_SLOTS].round(4).tolist(),
        "servers": {
            k: one[:MAX_SLOTS, :MAX_SERVERS].round(3).tolist() for k, one in servers.items()
        },
    }
