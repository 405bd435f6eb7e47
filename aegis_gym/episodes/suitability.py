"""Notice when an absolute value, such as one of the paper's, does not suit a scenario."""

import warnings
from collections.abc import Iterable

import numpy as np

from aegis_gym.episodes.gate_trials import smoothed_risks, trial_seeds
from aegis_gym.model.capacity import CAPACITY_ROUNDING
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.fields import merged
from aegis_gym.support.compiling import Array

Doubts = dict[str, str]
"""For each field that does not suit, the sentences that say why."""
_TRIALS = 20
_TRIAL_CELLS = 2_000_000
_AFTER_THE_GATE = {"reward": {"function": None}, "budget": {"refill_function": None}}
"""It turns off the user's functions that cannot change the gate."""
_warned: set[str] = set()


class UnsuitedValueWarning(UserWarning):
    """A level, the reference allocation or the gate's threshold does not suit the scenario."""


def _servers_below(amount_hz: float, capacities_hz: Array) -> str:
    """In words, or "" if every server has this much."""
    (servers,) = np.nonzero(amount_hz > capacities_hz * (1 + CAPACITY_ROUNDING))
    if not servers.size:
        return ""
    whose = "a server" if np.ptp(capacities_hz) == 0 else f"server {servers[0]}"
    return f"the {capacities_hz[servers[0]]:g} Hz that {whose} has"


def _doubts_on_amounts(scenario: Scenario) -> Doubts:
    doubts = {}
    for resource in ("bandwidth", "compute"):
        capacities_hz = getattr(scenario, f"server_{resource}_hz")
        reference_hz = getattr(scenario.budget, f"reference_{resource}_hz")
        if capacity := _servers_below(reference_hz, capacities_hz):
            doubts[f"budget.reference_{resource}_hz"] = (
                f"budget.reference_{resource}_hz = {reference_hz:g} is more than {capacity}, so "
                "the gate follows a risk that no task there can have. Lower it, and compute "
                "budget.gate_threshold again."
            )
        lowest_hz = getattr(scenario.capacity, f"{resource}_levels_hz")[0]
        capacity = _servers_below(lowest_hz, capacities_hz)
        if capacity and scenario.allocation == "levels":
            doubts[f"capacity.{resource}_levels_hz"] = (
                f"None of capacity.{resource}_levels_hz fits {capacity}, so no task can be "
                f"admitted there. The lowest level is {lowest_hz:g} Hz."
            )
    return doubts


def _doubt_on_gate(scenario: Scenario, may_call_functions: bool) -> Doubts:
    budget = scenario.budget
    threshold = budget.gate_threshold
    if threshold in (0, 1) or not (budget.kappa_rec or budget.refill_function):
        return {}  # The user has turned the gate off on purpose.
    if scenario.functions:
        scenario = Scenario.quietly(merged(scenario, _AFTER_THE_GATE))
    if scenario.functions and not may_call_functions:
        return {}
    seeds = trial_seeds(scenario, _TRIALS, _TRIAL_CELLS)
    lowest, highest = 1.0, 0.0
    for some in filter(None, (seeds[:1], seeds[1:])):  # One episode is nearly always enough.
        for risks in smoothed_risks(scenario, some):
            lowest = min(lowest, risks.min())
            highest = max(highest, risks.max())
            if lowest < threshold <= highest:
                return {}
    sentences = (
        f"The gate was {'always' if highest < threshold else 'never'} open in {len(seeds)} trial "
        f"episode(s) with no admitted task. The smoothed risk lay from {lowest:.3g} to "
        f"{highest:.3g}, and budget.gate_threshold is {threshold:g}. "
        "aegis_gym.gate_threshold(scenario) computes one that suits."
    )
    return {"budget.gate_threshold": sentences}


def doubts_on(scenario: Scenario, may_call_functions: bool = False) -> Doubts:
    """A user's function may have a state, which a trial would change. So without
    `may_call_functions`, a gate that depends on one is not tried."""
    return _doubts_on_amounts(scenario) | _doubt_on_gate(scenario, may_call_functions)


def warn_once(doubts: Doubts, covers: Iterable[str] = ()) -> None:
    """A program may make many environments of one scenario. `covers` are further sentences that
    these doubts stand for."""
    for sentences in doubts.values():
        if sentences not in _warned:
            _warned.add(sentences)
            warnings.warn(sentences, UnsuitedValueWarning, stacklevel=1)
    _warned.update(covers)
