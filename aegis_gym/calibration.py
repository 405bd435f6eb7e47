"""The gate's threshold for a scenario, and varied scenarios that have their own."""

from collections.abc import Iterable
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np

from aegis_gym.episodes.gate_trials import smoothed_risks, trial_seeds
from aegis_gym.scenario import Scenario, ScenarioLike, load_scenario
from aegis_gym.scenario.fields import merged
from aegis_gym.scenario.limits import MAX_LEVELS, checked_count
from aegis_gym.scenario.presets import OFFLOAD_PRESET
from aegis_gym.scenario.seeds import FIRST_TRAINING_SEED
from aegis_gym.scenario.varied import varied_fields, varied_offloading_fields
from aegis_gym.traces.cache import file_digests

_SEEDS = 500
_SEEDS_WITH_FUNCTIONS = 30
_MOST_CELLS = 4_000_000
"""A derived threshold takes fewer seeds where they would be slow."""
_CALM = {"stress": {"enabled": False}, "outage": None}
_BUDGET_BEFORE_THE_GATE = (
    *("risk_sensitivity", "risk_function", "window_slots"),
    *("reference_bandwidth_hz", "reference_compute_hz"),
)


def gate_threshold(
    scenario: ScenarioLike = None,
    *,
    quantile: float = 0.75,
    seeds: Iterable[int] = range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + _SEEDS),
) -> float:
    """Compute a threshold for the gate that suits a scenario.

    It plays the scenario with no stress, no outage and no admitted task. Only through a backlog can
    an action change the reference risk, so the result suits every policy.

    Args:
        scenario: Anything that `load_scenario` takes.
        quantile: The share of calm slots in which the gate should be open.
        seeds: The seeds of the episodes to play.

    Returns:
        That quantile of the smoothed reference risk. Put it in `budget.gate_threshold`.
    """
    if not 0 <= quantile <= 1:
        raise ValueError(f"quantile must be from 0 to 1, got {quantile}")
    calm = Scenario.quietly(merged(load_scenario(scenario), _CALM))
    seeds = list(seeds)
    if not seeds:
        raise ValueError("seeds is empty")
    return float(np.quantile(np.concatenate(list(smoothed_risks(calm, seeds))), quantile))


def _behind_the_threshold(scenario: Scenario) -> Scenario:
    """It has the paper's values in all fields that a derived threshold does not depend on. The
    estimator is among those, so that all estimators meet the same gate."""
    fields = scenario.as_fields()
    for name in ("enforce_budget", "allocation", "scheduler", "metrics", "estimate", "stress"):
        del fields[name]
    fields["budget"] = {name: getattr(scenario.budget, name) for name in _BUDGET_BEFORE_THE_GATE}
    return Scenario.quietly(merged(fields, _CALM | {"reward": {"function": None}}))


def _rounded_threshold(calm: Scenario) -> float:
    """With four digits, it is the same on every processor. It is never 0 or 1, which would say that
    the user has turned the gate off."""
    most = _SEEDS_WITH_FUNCTIONS if calm.functions else _SEEDS
    threshold = gate_threshold(calm, seeds=trial_seeds(calm, most, _MOST_CELLS))
    return min(max(float(f"{threshold:.4g}"), 1e-300), 0.9999)


_remembered_threshold = lru_cache(maxsize=256)(_rounded_threshold)


def derived_threshold(scenario: Scenario, before: Scenario | None) -> float:
    """That of a scenario with `models`. If a change leaves its inputs as they were `before`, the
    threshold stays."""
    calm = _behind_the_threshold(scenario)
    if before and calm == _behind_the_threshold(before):
        return before.budget.gate_threshold
    may_change = calm.functions or file_digests(calm)
    return _rounded_threshold(calm) if may_change else _remembered_threshold(calm)


def _given_servers(overrides: dict[str, Any]) -> int | None:
    servers = Scenario.quietly({"servers": overrides.get("servers", {})}).servers
    return servers.count if "count" in servers.model_fields_set else None


def sample_scenario(
    seed: int, *, n_levels: int | None = None, preset: str = "paper", **overrides: Any
) -> Scenario:
    """Draw one scenario from a wide family, with a gate threshold that suits it.

    Args:
        seed: The same seed gives the same scenario.
        n_levels: The number of levels of each resource. If not given, it is from 4 to 8. The
            family of "offload" always has the preset's levels.
        preset: The family, "paper" or "offload".
        **overrides: Fields to fix. Capacities follow a given `n_users` and `servers.count`.

    Returns:
        The scenario.
    """
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"seed must be a whole number from 0, got {seed!r}")
    if n_levels is not None:
        checked_count("n_levels", n_levels, MAX_LEVELS)
    n_users = Scenario(n_users=overrides["n_users"]).n_users if "n_users" in overrides else None
    rng = np.random.default_rng([seed, 2])  # Not the stream of the world with that seed.
    if preset == "paper":
        fields = varied_fields(rng, n_users, n_levels)
        quantile = rng.uniform(0.55, 0.92)
    elif preset != OFFLOAD_PRESET:
        raise ValueError(f'preset must be "paper" or "{OFFLOAD_PRESET}", got {preset!r}')
    elif n_levels is None:
        fields = varied_offloading_fields(rng, n_users, _given_servers(overrides))
        quantile = 0.75
    else:
        raise ValueError(f'the family of "{preset}" keeps its levels; leave out n_levels')
    scenario = Scenario.quietly(fields).replace(**overrides)
    seeds = range(FIRST_TRAINING_SEED, FIRST_TRAINING_SEED + 4)
    threshold = gate_threshold(scenario, quantile=quantile, seeds=seeds)
    gated = Scenario.quietly(merged(scenario, {"budget": {"gate_threshold": round(threshold, 4)}}))
    return gated.replace(**overrides)
