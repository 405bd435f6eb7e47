"""The paper's metrics over one episode."""

import math

import numpy as np

from aegis_gym.support.compiling import Array, kernel

METRICS = ("return", "tir", "apr", "ar", "dvbl", "rr", "nsda", "budget_violation")

TALLY = np.dtype(
    [
        ("reward", np.float64),
        ("risk", np.float64),
        ("arrived", np.int64),
        ("admitted", np.int64),
        ("on_time", np.int64),
        ("over_budget", np.int64),
        ("failure_runs", np.int64),
    ]
)
"""An episode's running sums."""


@kernel
def _ratio(part: float, whole: float) -> float:
    return part / whole if whole > 0 else math.nan


@kernel
def _mean_of_defined(values: Array) -> float:
    total, count = 0.0, 0
    for value in values:
        if not math.isnan(value):
            total += value
            count += 1
    return _ratio(total, count)


@kernel
def trailing_mean(values: Array, window: int) -> Array:
    """The mean of the last `window` values at each slot, leaving out those that are NaN."""
    means = np.empty(values.size)
    for slot in range(values.size):
        means[slot] = _mean_of_defined(values[max(0, slot + 1 - window) : slot + 1])
    return means


@kernel
def recovery_metrics(
    slot_tir: Array, stress_span: Array, smoothing_slots: int, baseline_slots: int
) -> tuple[float, float]:
    """RR and NSDA; NaN with no stress or with no service before it."""
    first, after = stress_span[0] - 1, stress_span[1] - 1
    if first <= 0:
        return math.nan, math.nan
    service = trailing_mean(slot_tir, smoothing_slots)
    baseline = _mean_of_defined(service[max(0, first - baseline_slots) : first])
    if not baseline > 0:
        return math.nan, math.nan
    shortfall = np.maximum(0.0, 1 - service[first:] / baseline)
    return _mean_of_defined(service[after:]) / baseline, _mean_of_defined(shortfall)


@kernel
def episode_metrics(
    tally: np.void, slot_tir: Array, stress_span: Array, smoothing_slots: int, baseline_slots: int
) -> tuple[float, ...]:
    """The values of `METRICS`, in that order."""
    failures = tally["arrived"] - tally["on_time"]
    recovery, degradation = recovery_metrics(slot_tir, stress_span, smoothing_slots, baseline_slots)
    return (
        tally["reward"],
        _ratio(tally["on_time"], tally["arrived"]),
        _ratio(tally["risk"], tally["admitted"]),
        _ratio(tally["admitted"], tally["arrived"]),
        failures / max(tally["failure_runs"], 1),
        recovery,
        degradation,
        _ratio(tally["over_budget"], tally["admitted"]),
    )
