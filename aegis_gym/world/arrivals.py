"""Who has a task in each slot, and its sizes: at random, from a log or from a user's process."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from aegis_gym.scenario import Scenario
from aegis_gym.scenario.sections import Tasks
from aegis_gym.scenario.void_fields import OWN_ARRIVALS, warn_of_void_fields
from aegis_gym.support import sampling
from aegis_gym.support.compiling import Array
from aegis_gym.traces.cache import requests_of
from aegis_gym.world.own import checked_draw
from aegis_gym.world.processes import fill_bursts, fill_sizes

SIZES = ("data_bits", "cycles", "deadline_s")


def _probabilities(tasks: Tasks, activity: Array, rng: Generator, rows: int) -> Array:
    probabilities = activity * tasks.rate_scale
    bursts = tasks.bursts
    if bursts is None:
        return probabilities
    on = np.empty((rows, 1 if bursts.shared else activity.shape[-1]), bool)
    fill_bursts(rng.random(on.shape), bursts.on_slots, bursts.off_slots, on)
    return probabilities * np.where(on, bursts.on_factor, bursts.off_factor)


def _repeats(counts: Array, scale: float, rng: Generator) -> Array:
    """Each request counts `scale` times, on average."""
    return int(scale) * counts + rng.binomial(counts, scale % 1)


def _share_out(counts: Array, activity: Array, uniforms: Array, active: Array) -> Array:
    """Give each row's requests to free users, with probabilities in proportion to their activity.
    For each row, the users in the order in which they take a request."""
    with np.errstate(divide="ignore", invalid="ignore"):
        order = np.argsort(-np.log1p(-uniforms) / activity, axis=1, kind="stable")
    served = np.minimum(counts, np.count_nonzero(activity, axis=-1))
    np.put_along_axis(active, order, np.arange(active.shape[1]) < served[:, None], axis=1)
    return order


def _from_log(
    scenario: Scenario, rng: Generator, activity: Array, uniforms: Array, active: Array
) -> Array:
    """Lays the log's ranks over `uniforms`; the number of requests in each row."""
    assert scenario.tasks.trace is not None
    log = requests_of(scenario.tasks.trace, scenario.slot_s, scenario.n_slots)
    arrivals = log.window(rng)
    repeats = _repeats(arrivals.counts, scenario.tasks.rate_scale, rng)
    counts = np.bincount(arrivals.slot, repeats, len(active)).astype(np.int64)
    order = _share_out(counts, activity, uniforms[0], active)
    ends = np.cumsum(repeats)
    row, place = np.nonzero(np.take_along_axis(active, order, axis=1))
    request = ends.searchsorted((np.cumsum(counts) - counts)[row] + place, "right")
    for drawn, logged in zip(uniforms[1:], arrivals.ranks[request].T, strict=True):
        known = ~np.isnan(logged)
        drawn[row[known], order[row, place][known]] = logged[known]
    return counts


def _own_fields(scenario: Scenario, rng: Generator) -> dict[str, Any]:
    assert scenario.tasks.process is not None
    result = scenario.tasks.process(rng, scenario)
    fields = dict(result) if isinstance(result, Mapping) else {"active": result}
    if "active" not in fields or set(fields) - {"active", *SIZES}:
        raise ValueError(
            f"tasks.process must return an array, or a dict with active and any of "
            f"{', '.join(SIZES)}; got the keys {list(fields)}"
        )
    return fields


def _from_process(
    scenario: Scenario, given: Any, rng: Generator, activity: Array, uniforms: Array, active: Array
) -> Array:
    """The number of requests in each row."""
    counted = np.ndim(given) == 1
    scale = scenario.tasks.rate_scale
    shape, span = (active.shape[:1], (0, 1e9)) if counted else (active.shape, (0, 1))
    hint = "give the requests in each slot, or whether each user has a task"
    values = checked_draw("tasks.process", given, shape, span, hint)
    if (values % 1).any():
        raise ValueError(f"tasks.process returned {values[values % 1 > 0][0]:g} ({hint})")
    if counted:
        counts = _repeats(values.astype(np.int64), scale, rng)
        _share_out(counts, activity, uniforms[0], active)
        return counts
    if scale != 1:
        raise ValueError("tasks.rate_scale needs a process that returns the requests in each slot")
    warn_of_void_fields(scenario, rules=[OWN_ARRIVALS])
    active[:] = values
    return active.sum(axis=1)


def draw_tasks(
    scenario: Scenario,
    rng: Generator,
    activity: Array,
    present: Array | None,
    active: Array,
    sizes: Sequence[Array],
) -> int:
    """Fill in `active` and the `SIZES`; the number of requests that found every user busy or
    absent. `present` says for each row who is there, if not all are."""
    activity = activity if present is None else activity * present
    tasks = scenario.tasks
    uniforms = sampling.uniforms(rng, (4, *active.shape))
    requests = None
    own = {}
    if tasks.trace:
        requests = _from_log(scenario, rng, activity, uniforms, active)
    elif tasks.process:
        own = _own_fields(scenario, rng)
        requests = _from_process(scenario, own["active"], rng, activity, uniforms, active)
    else:
        np.less(uniforms[0], _probabilities(tasks, activity, rng, len(active)), out=active)
    if present is not None:
        active &= present
    for name, ranks, values in zip(SIZES, uniforms[1:], sizes, strict=True):
        span = getattr(tasks, name)
        if name in own:
            shaped = np.shape(own[name]) == active.shape
            given = np.where(active, own[name], span[0]) if shaped else own[name]
            hint = f"widen tasks.{name} to allow it"
            values[:] = active * checked_draw("tasks.process", given, active.shape, span, hint)
        else:
            fill_sizes(active, ranks, span, values)
    return 0 if requests is None else int(requests[:-1].sum() - active[:-1].sum())
