"""What a report is about: its headline metric, its reference, and the policies in its figures.

None of these changes an episode, so a folder can be drawn again with others.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from aegis_agents.benchmark.running import account, model_error, places
from aegis_agents.benchmark.running.recorder import COUNTS, FURTHER_METRICS, LOST
from aegis_gym.simulation.metrics import METRICS

RETURN, SHOW_ALL = "return", "all"
HIGHER, LOWER = "higher", "lower"
DIRECTIONS = {
    **dict.fromkeys((RETURN, "tir", "ar", "rr", "jain", "accuracy"), HIGHER),
    **dict.fromkeys(("apr", "dvbl", "nsda", "budget_violation", "cost", LOST), LOWER),
    **dict.fromkeys(("delay_mean_s", "delay_p95_s", "energy_per_task_j", "backlog_s"), LOWER),
    **dict.fromkeys(("share_rejected", "repaired", *account.LOSSES), LOWER),
}
"""Which way is better, for each built-in metric that has a better way."""


def is_built_in_metric(run: Mapping[str, Any], metric: str) -> bool:
    """A user's measure may bear the name of a metric that its run does not have."""
    if run["offloading"] and (metric in places.METRICS or places.server_of(metric) is not None):
        return True
    if (model := places.model_of(metric)) is not None:
        return any(model < len(models) for models in run["models"])
    if run["explain"] and metric in account.metric_names(run["offloading"]):
        return True
    if run["system"] and metric in model_error.METRICS:
        return True
    return metric in (*METRICS, *FURTHER_METRICS, LOST, *COUNTS) and metric not in run["measures"]


def stated_directions(measures: Mapping[str, Any]) -> dict[str, str]:
    """Those of the measures that have the attribute `higher_is_better`."""
    directions = {}
    for name, measure in measures.items():
        if (is_higher := getattr(measure, "higher_is_better", None)) is not None:
            if not isinstance(is_higher, bool):
                raise ValueError(
                    f"higher_is_better of {name} must be True or False, got {is_higher!r}"
                )
            directions[name] = HIGHER if is_higher else LOWER
    return directions


def directions_of(run: Mapping[str, Any]) -> dict[str, str]:
    built_in = {name: way for name, way in DIRECTIONS.items() if is_built_in_metric(run, name)}
    return run["directions"] | built_in


def _with_headline(run: Mapping[str, Any], headline: str) -> dict[str, Any]:
    columns = [*METRICS, *run["further_metrics"]]
    metric, _, stated = (headline, "", "") if headline in columns else str(headline).rpartition(":")
    if not run["explain"] and metric not in columns and headline in account.LOSSES:
        raise ValueError(f"the column {headline} needs --explain, or explain=True in Python")
    if metric not in columns or stated not in ("", HIGHER, LOWER):
        raise ValueError(
            f"the headline is COLUMN, COLUMN:{HIGHER} or COLUMN:{LOWER}, got {headline!r}; the "
            f"columns are {', '.join(columns)}"
        )
    known = directions_of(run).get(metric)
    if not (stated or known):
        raise ValueError(
            f"state whether a higher or a lower {metric} is better: give the headline as "
            f"{metric}:{HIGHER} or {metric}:{LOWER}"
        )
    if stated and known and stated != known and is_built_in_metric(run, metric):
        raise ValueError(f"a {known} {metric} is better; give the headline as {metric} alone")
    return {"headline": metric, "directions": run["directions"] | {metric: stated or known}}


def presented(
    run: Mapping[str, Any],
    policies: Sequence[str],
    reference: str | None = None,
    headline: str | None = None,
    show: Sequence[str] = (),
) -> dict[str, Any]:
    """`run` with the choices that are given, once they are checked against it and `policies`."""
    chosen = dict(run)
    if reference is not None:
        names = [name for name in policies if run["policies"][name]["budget"] != "bound"]
        if reference not in names:
            raise ValueError(
                f"the reference {reference!r} is none of the policies: {', '.join(names)}"
            )
        chosen["reference"] = reference
    if headline is not None:
        chosen |= _with_headline(run, headline)
    if unknown := [name for name in show if name not in (*policies, SHOW_ALL)]:
        raise ValueError(
            f"{unknown[0]!r} cannot be shown; give {SHOW_ALL}, or some of {', '.join(policies)}"
        )
    if show:
        shows_all = SHOW_ALL in show and SHOW_ALL not in policies
        chosen["show"] = list(policies if shows_all else show)
    return chosen
