"""The scenario: everything that defines an experiment, frozen and validated."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import ValidationError, model_validator

from aegis_gym.scenario import limits
from aegis_gym.scenario.fields import CHOSEN, PAPER, PerUser, Section, explain, setting
from aegis_gym.scenario.sections import (
    Budget,
    Capacity,
    Channel,
    Load,
    Metrics,
    Mobility,
    Scheduler,
    Stress,
    Tasks,
)

FORMAT_VERSION = 3
"""Each version only added fields, whose defaults mean what the version before did."""


def merged(base: Any, changes: Any) -> Any:
    """`base` with `changes` laid over it, section by section. Untouched sections are shared."""
    if isinstance(base, Section) and isinstance(changes, Mapping):
        base = base.as_fields()
    if not (isinstance(base, Mapping) and isinstance(changes, Mapping)):
        return changes
    return {**base, **{key: merged(base.get(key), value) for key, value in changes.items()}}


class Scenario(Section):
    """All parameters of the environment. The defaults are the paper's 40-user scenario.

    Sections may be given as dicts: `Scenario(n_users=20, budget={"eta": 0.3})`.
    """

    format_version: int = setting(
        FORMAT_VERSION, "Version of this file format", CHOSEN, 1, FORMAT_VERSION
    )
    n_users: int = setting(40, "Number of users", PAPER, 1, limits.MAX_USERS)
    n_slots: int = setting(180, "Length of an episode", PAPER, 1, limits.MAX_SLOTS, "slots")
    slot_s: float = setting(1.0, "Length of a slot", PAPER, 1e-6, 3600, "s")
    resources: Literal["fixed", "scaled"] = setting(
        "fixed", "Whether totals and load grow with the number of users", PAPER
    )
    enforce_budget: bool = setting(True, "Whether requests over budget are rejected", PAPER)
    allocation: Literal["levels", "continuous"] = setting(
        "levels", "Whether an action picks levels or shares of the totals", PAPER
    )
    capacity: Capacity = setting(Capacity(), "What is shared")
    tasks: Tasks = setting(Tasks(), "What users ask for")
    mobility: Mobility = setting(Mobility(), "Random waypoints in a ring")
    channel: Channel = setting(Channel(), "The radio link")
    load: Load = setting(Load(), "Background work queued at the server")
    stress: Stress = setting(Stress(), "The period of weak channels and heavy load")
    budget: Budget = setting(Budget(), "Risk, the gate and each user's budget")
    scheduler: Scheduler = setting(Scheduler(), "Parameters of the fixed policies")
    metrics: Metrics = setting(Metrics(), "Windows of the recovery metrics")

    def __init__(self, /, **fields: Any) -> None:
        version = str(fields.get("format_version", ""))
        if version.isdecimal() and int(version) > FORMAT_VERSION:
            raise ValueError(
                f"format_version {version} is newer than this aegis-gym reads "
                f"({FORMAT_VERSION}); upgrade aegis-gym"
            )
        if version.isdecimal() and int(version) >= 1:
            fields["format_version"] = FORMAT_VERSION
        if fields.get("stress", True) is None or fields.get("stress") is False:
            fields["stress"] = {"enabled": False}
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise ValueError(explain(error, Scenario, fields)) from None

    def replace(self, **changes: Any) -> "Scenario":
        """A validated copy with some fields changed; a dict changes only the keys that it has."""
        return Scenario(**merged(self, changes)) if changes else self

    @property
    def has_own_process(self) -> bool:
        return bool(self.tasks.process or self.channel.process or self.load.process)

    @property
    def resource_scale(self) -> float:
        """The factor on both totals and on the load."""
        return self.n_users / self.capacity.base_users if self.resources == "scaled" else 1.0

    @property
    def total_bandwidth_hz(self) -> float:
        return self.capacity.bandwidth_hz * self.resource_scale

    @property
    def total_compute_hz(self) -> float:
        return self.capacity.compute_hz * self.resource_scale

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        limits.check_world_size(1, self.n_users, self.n_slots)
        pairs = len(self.capacity.bandwidth_levels_hz) * len(self.capacity.compute_levels_hz)
        if self.n_users * pairs > limits.MAX_CANDIDATES:
            raise ValueError(
                f"{self.n_users:,} users x {pairs:,} pairs of levels is over the limit of "
                f"{limits.MAX_CANDIDATES:,}"
            )
        if self.tasks.deadline_s[1] > self.slot_s:
            raise ValueError(
                f"tasks.deadline_s reaches {self.tasks.deadline_s[1]:g} s, longer than a slot "
                f"(slot_s = {self.slot_s:g} s); a task must end in the slot where it arrives"
            )
        travel_m = self.mobility.speed_m_per_s[1] * self.slot_s * self.n_slots * self.n_users
        moving = not (self.channel.trace or self.channel.process)
        if moving and travel_m / self.mobility.radius_m > limits.MAX_RADII_TRAVELLED:
            raise ValueError(
                f"at mobility.speed_m_per_s, users could travel {travel_m:.3g} m in all; the limit "
                f"is {limits.MAX_RADII_TRAVELLED:,} times mobility.radius_m"
            )
        for title in ("tasks", "channel", "budget", "scheduler"):
            section = getattr(self, title)
            for name, field in type(section).model_fields.items():
                value = getattr(section, name)
                per_user = field.annotation in (PerUser, PerUser | None)
                if per_user and isinstance(value, tuple) and len(value) != self.n_users:
                    raise ValueError(
                        f"{title}.{name} has {len(value)} values for {self.n_users} users; "
                        "give one number, or one for each user"
                    )
        return self
