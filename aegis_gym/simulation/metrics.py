"""The paper's metrics over one episode."""

import math

import numpy as np

from aegis_gym.support.compiling import Array, helper, lean_kernel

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


@helper
def _ratio(part: float, whole: float) -> float:
    return part / whole if whole > 0 else math.nan


@helper
def _mean_of_defined(values: Array) -> float:
    total = 0.0
    count = 0
    for value in values:
        if not math.isnan(value):
            total += value
            count += 1
    return _ratio(total, count)


@lean_kernel
def fill_trailing_means(values: Array, window: int, means: Array) -> None:
    """The mean of the last `window` values at each slot, leaving out those that are NaN."""
    for slot in range(values.size):
        means[slot] = _mean_of_defined(values[max(0, slot + 1 - window) : slot + 1])


@lean_kernel
def recovery_metrics(
    service: Array, stress_span: Array, baseline_slots: int
) -> tuple[float, float]:
    """RR and NSDA from the moving TIR; NaN with no stress or with no service before it."""
    first, after = stress_span[0] - 1, stress_span[1] - 1
    if first <= 0:
        return math.nan, math.nan
    baseline = _mean_of_defined(service[max(0, first - baseline_slots) : first])
    if not baseline > 0:
        return math.nan, math.nan
    shortfall = 0.0
    slots = 0
    for value in service[first:]:
        if not math.isnan(value):
            shortfall += max(0.0, 1 - value / baseline)
            slots += 1
    return _mean_of_defined(service[after:]) / baseline, _ratio(shortfall, slots)


@lean_kernel
def fill_metrics(
    tallies: Array,
    slot_tir: Array,
    stress_spans: Array,
    smoothing_slots: int,
    baseline_slots: int,
    service: Array,
    metrics: Array,
) -> None:
    """A row of `METRICS` for each episode. `service` is room for a number for each slot."""
    for env in range(len(tallies)):
        tally = tallies[env]
        fill_trailing_means(slot_tir[env], smoothing_slots, service)
        recovery_ratio, degradation = recovery_metrics(service, stress_spans[env], baseline_slots)
        values = (
            tally["reward"],
            _ratio(tally["on_time"], tally["arrived"]),
            _ratio(tally["risk"], tally["admitted"]),
            _ratio(tally["admitted"], tally["arrived"]),
            (tally["arrived"] - tally["on_time"]) / max(tally["failure_runs"], 1),
            recovery_ratio,
            degradation,
            _ratio(tally["over_budget"], tally["admitted"]),
        )
        for k in range(len(values)):
            metrics[env, k] = values[k]


def trailing_mean(values: Array, window: int) -> Array:
    means = np.empty(values.size)
    fill_trailing_means(values, window, means)
    return means
