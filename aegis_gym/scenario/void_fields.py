"""Warn of a field that is set, but that another field leaves without effect.

These are warnings and not errors, since stored scenarios may have such fields and must still open.
"""

import warnings
from collections.abc import Callable, Container, Iterable
from typing import Any, NamedTuple

from aegis_gym.scenario.fields import Section
from aegis_gym.scenario.presets import OFFLOAD_PRESET, PRESETS


class VoidFieldWarning(UserWarning):
    """A field of the scenario has no effect."""


class Rule(NamedTuple):
    fields: tuple[str, ...]
    outcome: str
    """What the fields would change otherwise."""
    reason: str
    holds: Callable[[Any], Any]
    """For a scenario, whether the reason is true."""
    is_switch: bool = False
    """Whether people turn the reason on and off, and leave the fields as they are on purpose."""


def _value_of(scenario: Section, path: str) -> Any:
    """None if a section on the way is absent."""
    value: Any = scenario
    for name in path.split("."):
        value = getattr(value, name) if value is not None else None
    return value


def _within(section: str, *names: str) -> tuple[str, ...]:
    return tuple(f"{section}.{name}" for name in names)


def _replaced_by(cause: str, outcome: str, fields: tuple[str, ...]) -> Rule:
    return Rule(fields, outcome, f"{cause} is set", lambda s: _value_of(s, cause) is not None)


def _has_one_value(size: str) -> Callable[[Any], bool]:
    return lambda scenario: len(set(getattr(scenario.tasks, size))) == 1


_GAIN_MODEL = (
    *_within("channel", "reference_gain", "path_loss_exponent", "fading_correlation"),
    *_within("mobility", "min_distance_m", "radius_m", "speed_m_per_s", "centre"),
    *_within("servers", "ring_m", "positions_m", "sites"),
)
_LOAD_MODEL = _within(
    "load", "low_cycles", "high_cycles", "persistence", "noise_cycles", "low_to_high", "high_to_low"
)
_ACTIVITY_MODEL = _within("tasks", "activity_beta_a", "activity_beta_b", "activity_range")
_STRESS = (
    *_within("stress", "start_slot", "latest_start_slot", "duration_slots"),
    *_within("stress", "attenuation_db", "load_factor"),
    *_within("metrics", "smoothing_slots", "baseline_slots"),
)
_TIMES = ("time_unit", "day_first", "time_format")
_TRACES = ("channel.trace", "load.trace", "tasks.trace", "mobility.trace")

RULES = (
    _replaced_by("channel.trace", "the gains", _GAIN_MODEL),
    _replaced_by("channel.process", "the gains", _GAIN_MODEL),
    _replaced_by("mobility.trace", "the users' positions", ("mobility.speed_m_per_s",)),
    _replaced_by("mobility.process", "the users' positions", ("mobility.speed_m_per_s",)),
    _replaced_by("servers.sites", "the servers' positions", ("servers.ring_m",)),
    _replaced_by("servers.positions_m", "the servers' positions", ("servers.ring_m",)),
    _replaced_by("load.trace", "the load", (*_LOAD_MODEL, "load.range_cycles")),
    _replaced_by("load.process", "the load", _LOAD_MODEL),
    _replaced_by("tasks.user_activity", "the arrivals", _ACTIVITY_MODEL),
    _replaced_by(
        "tasks.user_weight", "the weights", _within("tasks", "weights", "weight_probabilities")
    ),
    _replaced_by("device.user_compute_hz", "the devices' speeds", ("device.compute_hz",)),
    _replaced_by("budget.risk_function", "the risks", ("budget.risk_sensitivity",)),
    _replaced_by("budget.refill_function", "the refills", _within("budget", "rho_0", "kappa_rec")),
    _replaced_by("reward.function", "the rewards", ("reward.energy_price_per_j",)),
    Rule(
        ("capacity.compute_hz",),
        "the models' times",
        "a whole server always takes server_ms. For a faster server, set servers.speed",
        lambda s: s.models,
    ),
    Rule(
        ("estimate.smoothing",),
        "the estimates",
        'estimate.method is not "ewma"',
        lambda s: s.estimate.method != "ewma",
        is_switch=True,
    ),
    Rule(
        ("capacity.base_users",),
        "the totals",
        'resources is not "scaled"',
        lambda s: s.resources != "scaled",
        is_switch=True,
    ),
    Rule(
        _STRESS,
        "an episode",
        "stress.enabled is false",
        lambda s: not s.stress.enabled,
        is_switch=True,
    ),
    Rule(
        _STRESS,
        "an episode",
        "stress.start_slot is after the last slot",
        lambda s: s.stress.enabled and s.stress.start_slot > s.n_slots,
        is_switch=True,
    ),
    Rule(
        _within("outage", "start_slot", "duration_slots", "server"),
        "an episode",
        "outage.start_slot is after the last slot",
        lambda s: s.outage and s.outage.start_slot > s.n_slots,
        is_switch=True,
    ),
    Rule(
        _within("channel", "transmit_power_w", "noise_dbm_per_hz"),
        "the rates",
        "channel.trace gives the SINR or the throughput",
        lambda s: s.channel.trace and s.channel.trace.quantity != "rsrp",
    ),
    Rule(
        _within("channel.trace", "reference_power_dbm", "valid_dbm"),
        "the gains",
        'channel.trace.quantity is not "rsrp"',
        lambda s: s.channel.trace and s.channel.trace.quantity != "rsrp",
    ),
    Rule(
        ("channel.trace.max_gap_s",),
        "the gains",
        "a Mahimahi trace has no gaps",
        lambda s: s.channel.trace and s.channel.trace.unit == "mahimahi",
    ),
    *(
        Rule(
            (f"tasks.trace.{column}",),
            "the tasks",
            f"both ends of tasks.{size} are equal",
            _has_one_value(size),
        )
        for column, size in (
            ("data_column", "data_bits"),
            ("cycles_column", "cycles"),
            ("deadline_column", "deadline_s"),
        )
    ),
    *(
        _replaced_by(f"{trace}.time_format", "the times", _within(trace, "time_unit", "day_first"))
        for trace in _TRACES
    ),
    *(
        _replaced_by(f"{trace}.period_s", "the times", _within(trace, *_TIMES))
        for trace in ("channel.trace", "load.trace", "mobility.trace")
    ),
    Rule(
        _within("tasks.trace", *_TIMES),
        "the times",
        "tasks.trace has no time_column",
        lambda s: s.tasks.trace and not s.tasks.trace.time_columns,
    ),
    Rule(
        _within("servers.sites", *_TIMES, "speedup"),
        "the sites",
        "sites have no times",
        lambda s: s.servers.sites,
    ),
)
OWN_ARRIVALS = Rule(
    (*_ACTIVITY_MODEL, "tasks.user_activity"),
    "the arrivals",
    "tasks.process says which users have a task",
    lambda _: True,
)
"""It shows only once the process has run."""


def _is_chosen(scenario: Section, path: str) -> bool:
    """Whether the field has neither its default nor the value of the preset "offload"."""
    if (value := _value_of(scenario, path)) is None:
        return False
    title, _, name = path.rpartition(".")
    default = type(_value_of(scenario, title)).model_fields[name].default
    return value not in (default, PRESETS[OFFLOAD_PRESET].get(title, {}).get(name))


def _is_new(rule: Rule, path: str, scenario: Section, before: Section | None) -> bool:
    if before is None or _value_of(before, path) != _value_of(scenario, path):
        return True
    return not (rule.is_switch or rule.holds(before))


def warn_of_void_fields(
    scenario: Section,
    before: Section | None = None,
    rules: Iterable[Rule] = RULES,
    derived: Container[str] = (),
) -> None:
    """If the scenario is a changed copy of `before`, warn only of what that change has caused. The
    `derived` fields were set by us."""
    for rule in rules:
        if not rule.holds(scenario):
            continue
        chosen = [p for p in rule.fields if p not in derived and _is_chosen(scenario, p)]
        if new := [path for path in chosen if _is_new(rule, path, scenario, before)]:
            verb = "has" if len(new) == 1 else "have"
            message = f"{', '.join(new)} {verb} no effect on {rule.outcome}, since {rule.reason}"
            warnings.warn(message, VoidFieldWarning, stacklevel=1)
