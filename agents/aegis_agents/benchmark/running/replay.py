"""What a record keeps of the episode that the replay shows. Its tasks come from the task log."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aegis_agents.benchmark.running.alternatives import FACTS, ROLES
from aegis_agents.benchmark.running.causes import CAUSES
from aegis_gym.episodes import Episodes
from aegis_gym.support.compiling import Array
from aegis_gym.traces.cache import server_positions_m

MAX_SLOTS, MAX_USERS, MAX_SERVERS = 240, 80, 12
"""A larger scenario shows its first ones. The limit on servers is only for their bars."""
_OF_THE_WORLD = ["slot", "user", "weight", "data_bits", "cycles", "deadline_s"]
_DIGITS = "%.4g"
_CLOSE = 2e-3
"""If a number is this close to its limit, it keeps all digits. Rounding could make them equal."""


def _as_text(table: Any) -> str:
    return table.to_csv(index=False, float_format=_DIGITS, lineterminator="\n")


def _is_close(values: Any, limits: Any) -> Any:
    return np.isclose(values, limits, rtol=_CLOSE, atol=0)


def _in_full_where(values: Any, is_in_full: Array | bool) -> list[str]:
    """The values as text, which has all digits where `is_in_full`."""
    texts = []
    for value, in_full in np.broadcast(values, is_in_full):
        if np.isnan(value):
            texts.append("")
        else:
            texts.append(repr(float(value)) if in_full else _DIGITS % value)
    return texts


def _decisions(tasks: Any, facts: Array) -> Any:
    """To keep it small, what is 0 or as it was asked for is left empty."""
    asked = tasks[["asked_bandwidth_hz", "asked_compute_hz"]].to_numpy() / (1e6, 1e9)
    granted = tasks[["bandwidth_hz", "compute_hz"]].to_numpy() / (1e6, 1e9)
    granted[np.isclose(granted, asked) | (granted == 0)] = np.nan
    risks = np.column_stack([tasks["predicted_risk"], facts[..., FACTS.index("risk")]])
    is_near_budget = _is_close(risks, tasks[["budget"]].to_numpy())
    is_near_deadline = _is_close(tasks["delay_s"], tasks["deadline_s"])
    return tasks[["asked_place", "asked_variant", "predicted_delay_s"]].assign(
        budget=_in_full_where(tasks["budget"], is_near_budget.any(axis=1)),
        predicted_risk=_in_full_where(tasks["predicted_risk"], is_near_budget[:, 0]),
        delay_s=_in_full_where(tasks["delay_s"], is_near_deadline),
        cause=tasks["cause"].map(["", *CAUSES].index),
        repaired=tasks["repaired"].astype(int),
        asked_mhz=asked[:, 0],
        asked_ghz=asked[:, 1],
        granted_mhz=granted[:, 0],
        granted_ghz=granted[:, 1],
    )


def _options(tasks: Any, facts: Array) -> Any:
    """The options of one role. `task` is a row of `tasks`."""
    import pandas as pd

    found = pd.DataFrame(facts, columns=FACTS).dropna(subset="place")
    tasks = tasks.iloc[found.index]
    is_near_deadline = _is_close(found["delay_s"], tasks["deadline_s"])
    is_near_budget = _is_close(found["risk"], tasks["budget"])
    whole_numbers = found[["place", "variant", "over_budget"]].astype(int)
    return whole_numbers.assign(
        task=found.index,
        mhz=found["bandwidth_hz"] / 1e6,
        ghz=found["compute_hz"] / 1e9,
        delay_s=_in_full_where(found["delay_s"], is_near_deadline),
        risk=_in_full_where(found["risk"], is_near_budget),
        # Continuous shares can leave a rounding error in place of 0.
        left_mhz=found["left_bandwidth_hz"].round() / 1e6,
        left_ghz=(found["left_compute_hz"] / 1e3).round() / 1e6,
    )


def _points(position_m: Array) -> list[Any]:
    """Whole metres east and north, or None where a user is absent."""
    return [None if np.isnan(one) else [round(one.real), round(one.imag)] for one in position_m]


def replay_of(
    episodes: Episodes,
    env: int,
    tasks: Any,
    alternatives: Array,
    rewards: Array,
    servers: Mapping[str, Array],
) -> dict[str, Any]:
    """`rewards` has each slot's, of all users."""
    scenario = episodes.scenario
    world = episodes.world(env)
    tasks = tasks[(tasks["slot"] <= MAX_SLOTS) & (tasks["user"] < MAX_USERS)]
    facts = alternatives[tasks["slot"] - 1, tasks["user"]]
    of_the_world = tasks[_OF_THE_WORLD].assign(deadline_s=_in_full_where(tasks["deadline_s"], True))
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
            "tasks": _as_text(of_the_world),
            "map": cell,
        },
        "tasks": _as_text(_decisions(tasks, facts)),
        "options": {role: _as_text(_options(tasks, facts[:, k])) for k, role in enumerate(ROLES)},
        "rewards": rewards[:MAX_SLOTS].round(4).tolist(),
        "servers": {
            k: one[:MAX_SLOTS, :MAX_SERVERS].round(3).tolist() for k, one in servers.items()
        },
    }
