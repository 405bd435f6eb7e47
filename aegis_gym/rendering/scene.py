"""What a picture shows of the slot just played, and the same as text."""

import textwrap
from dataclasses import dataclass

import numpy as np

from aegis_gym.simulation.metrics import trailing_mean
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array

STATUSES = ("idle", "rejected", "late", "on time")


@dataclass(frozen=True)
class Scene:
    title: str
    position_m: Array
    true_positions: bool
    status: Array
    """An index into `STATUSES` for each user."""
    budget_share: Array
    bandwidth_share: float
    compute_share: float
    slot_tir: Array
    smoothed_tir: Array
    stress_slots: range


def _positions_from_gain(simulator: Simulator, gain: Array) -> Array:
    """Stand-ins for a world without positions: evenly round the cell, stronger users nearer."""
    mobility = simulator.scenario.mobility
    distance_m = np.interp(-np.log10(gain), (7, 14), (mobility.min_distance_m, mobility.radius_m))
    return distance_m * np.exp(2j * np.pi * np.arange(gain.size) / gain.size)


def scene_of(simulator: Simulator, env: int) -> Scene:
    scenario, state, world = simulator.scenario, simulator.state, simulator.world(env)
    slot, positions_m = int(state.slot[env]), simulator.positions_m[env]
    status, bandwidth_hz, compute_hz = np.zeros(scenario.n_users, int), 0.0, 0.0
    if slot and (outcome := simulator.last_slot):
        status = status + world.active[slot - 1] + (outcome.bandwidth_hz[env] > 0)
        status += outcome.on_time[env]
        bandwidth_hz, compute_hz = outcome.bandwidth_hz[env].sum(), outcome.compute_hz[env].sum()
    stress = range(*world.stress_span)
    slot_tir = state.slot_tir[env, :slot]
    return Scene(
        title=f"slot {slot} of {scenario.n_slots}   return {state.tally[env]['reward']:.1f}   "
        f"gate {'open' if state.gate[env] else 'closed'}" + "   STRESS" * (slot in stress),
        position_m=_positions_from_gain(simulator, world.gain[slot])
        if positions_m is None
        else positions_m[slot],
        true_positions=positions_m is not None,
        status=status,
        budget_share=state.budget[env] / simulator.model.max_budget,
        bandwidth_share=bandwidth_hz / scenario.total_bandwidth_hz,
        compute_share=compute_hz / scenario.total_compute_hz,
        slot_tir=slot_tir,
        smoothed_tir=trailing_mean(slot_tir, scenario.metrics.smoothing_slots),
        stress_slots=stress,
    )


def as_text(scene: Scene) -> str:
    marks = ".x!#"
    counts = np.bincount(scene.status, minlength=len(STATUSES))
    users = textwrap.wrap(
        "".join(marks[status] for status in scene.status), 60, break_on_hyphens=False
    )
    budgets = textwrap.wrap(
        "".join(str(min(9, int(10 * share))) for share in scene.budget_share), 60
    )
    lines = [scene.title]
    for outcomes, tenths in zip(users, budgets, strict=True):
        lines += [f"users      {outcomes}", f"budget/10  {tenths}"]
    lines.append("   ".join(map("{} {} {}".format, marks, STATUSES, counts)))
    for name, share in (("bandwidth", scene.bandwidth_share), ("compute", scene.compute_share)):
        lines.append(f"{name:<10} [{'=' * round(40 * share):<40}] {share:4.0%}")
    if scene.slot_tir.size:
        lines.append(
            f"TIR        {scene.slot_tir[-1]:.2f}, moving mean {scene.smoothed_tir[-1]:.2f}"
        )
    return "\n".join(lines) + "\n"
