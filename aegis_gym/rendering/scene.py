"""What a picture shows of the slot just played, and the same as text."""

import textwrap
from dataclasses import dataclass

import numpy as np

from aegis_gym.episodes import Episodes
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, REJECTED
from aegis_gym.model.equations import gate_is_open
from aegis_gym.simulation.metrics import trailing_mean
from aegis_gym.support.compiling import Array

STATUSES = ("idle", "rejected", "late", "on time")
_SERVER_SIGNS = "0123456789abcdefghijklmnopqrstuvwxyz"


@dataclass(frozen=True)
class Scene:
    title: str
    position_m: Array
    true_positions: bool
    status: Array
    """An index into `STATUSES` for each user."""
    place: Array
    budget_share: Array
    bandwidth_share: Array
    compute_share: Array
    backlog_share: Array
    """For each server. A backlog of one slot's compute is the most."""
    server_down: int | None
    slot_tir: Array
    smoothed_tir: Array
    stress_slots: range
    outage_slots: range
    has_offloading: bool


def _positions_from_gain(episodes: Episodes, gain: Array) -> Array:
    """Stand-ins for a world without positions: evenly round the cell, stronger users nearer."""
    mobility = episodes.scenario.mobility
    distance_m = np.interp(-np.log10(gain), (7, 14), (mobility.min_distance_m, mobility.radius_m))
    return distance_m * np.exp(2j * np.pi * np.arange(gain.size) / gain.size)


def _title(episodes: Episodes, env: int, stress: range, outage: range) -> str:
    ledgers = episodes.ledgers
    slot = ledgers.slot[env]
    is_open = gate_is_open(ledgers.smoothed_risk[env], episodes.constants.gate_threshold)
    parts = [
        f"slot {slot} of {episodes.scenario.n_slots}",
        f"return {ledgers.tally[env]['reward']:.1f}",
        "gate open" if is_open else "gate closed",
    ]
    events = {"STRESS": stress, "OUTAGE": outage}
    return "   ".join([*parts, *(name for name, slots in events.items() if slot in slots)])


def scene_of(episodes: Episodes, env: int) -> Scene:
    scenario = episodes.scenario
    ledgers = episodes.ledgers
    world = episodes.world(env)
    slot = int(ledgers.slot[env])
    positions_m = episodes.world_supply.positions_m[env]
    status = place = np.zeros(scenario.n_users, int)
    bandwidth_hz: Array = np.zeros(scenario.servers.count)
    compute_hz = bandwidth_hz
    if slot and (outcome := episodes.last_slot):
        place = outcome.place[env].copy()
        status = status + world.active[slot - 1] + (place != REJECTED) + outcome.on_time[env]
        bandwidth_hz, compute_hz = (
            np.bincount(np.maximum(place - FIRST_SERVER, 0), granted[env], scenario.servers.count)
            for granted in (outcome.bandwidth_hz, outcome.compute_hz)
        )
    stress = range(*world.stress_span)
    outage = range(*world.outage_span)
    slot_tir = ledgers.slot_tir[env, :slot]
    if positions_m is None:
        position_m = _positions_from_gain(episodes, world.gain[:, slot].max(axis=0))
    else:
        position_m = positions_m[slot]
    return Scene(
        title=_title(episodes, env, stress, outage),
        position_m=position_m,
        true_positions=positions_m is not None,
        status=status,
        place=place,
        budget_share=ledgers.budget[env] / episodes.constants.max_budget,
        bandwidth_share=bandwidth_hz / scenario.server_bandwidth_hz,
        compute_share=compute_hz / scenario.server_compute_hz,
        backlog_share=ledgers.backlog_cycles[env] / (scenario.slot_s * scenario.server_compute_hz),
        server_down=world.outage_server.item() if slot in outage else None,
        slot_tir=slot_tir,
        smoothed_tir=trailing_mean(slot_tir, scenario.metrics.smoothing_slots),
        stress_slots=stress,
        outage_slots=outage,
        has_offloading=scenario.has_offloading,
    )


def _place_sign(place: int) -> str:
    if place < FIRST_SERVER:
        return "D" if place == DEVICE else "."
    return _SERVER_SIGNS[place - FIRST_SERVER] if place - FIRST_SERVER < len(_SERVER_SIGNS) else "+"


def _capacity_lines(scene: Scene) -> list[str]:
    shares = {"bandwidth": scene.bandwidth_share, "compute": scene.compute_share}
    if not scene.has_offloading:
        return [
            f"{name:<10} [{'=' * round(40 * share):<40}] {share:4.0%}"
            for name, (share,) in shares.items()
        ]
    shares["backlog"] = scene.backlog_share
    lines = []
    for server in range(scene.backlog_share.size):
        use = "  ".join(f"{name} {share[server]:4.0%}" for name, share in shares.items())
        lines.append(f"server {server:<3} {use}{'  DOWN' if server == scene.server_down else ''}")
    return lines


def as_text(scene: Scene) -> str:
    marks = ".x!#"
    rows = {
        "users": "".join(marks[status] for status in scene.status),
        "budget/10": "".join(str(min(9, int(10 * share))) for share in scene.budget_share),
    }
    if scene.has_offloading:
        rows["place"] = "".join(map(_place_sign, scene.place))
    lines = [scene.title]
    for pieces in zip(*(textwrap.wrap(row, 60) for row in rows.values()), strict=True):
        lines += [f"{name:<10} {piece}" for name, piece in zip(rows, pieces, strict=True)]
    counts = np.bincount(scene.status, minlength=len(STATUSES))
    lines.append("   ".join(map("{} {} {}".format, marks, STATUSES, counts)))
    lines += _capacity_lines(scene)
    if scene.slot_tir.size:
        lines.append(
            f"TIR        {scene.slot_tir[-1]:.2f}, moving mean {scene.smoothed_tir[-1]:.2f}"
        )
    return "\n".join(lines) + "\n"
