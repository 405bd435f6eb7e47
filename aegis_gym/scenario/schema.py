"""The scenario: everything that defines an experiment, frozen and validated."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from operator import attrgetter
from typing import Any, Literal, Self

import numpy as np
from pydantic import ValidationError, model_validator

from aegis_gym.scenario import limits
from aegis_gym.scenario.fields import CHOSEN, PAPER, PerUser, Section, explain, merged, setting
from aegis_gym.scenario.offloading import Device, Outage, Servers, Variants
from aegis_gym.scenario.presets import over_preset
from aegis_gym.scenario.sections import (
    Budget,
    Capacity,
    Channel,
    Estimate,
    Load,
    Metrics,
    Mobility,
    Reward,
    Scheduler,
    Stress,
    Tasks,
)
from aegis_gym.scenario.trace_sections import require_one_map
from aegis_gym.scenario.void_fields import warn_of_void_fields
from aegis_gym.support.compiling import Array

FORMAT_VERSION = 5
"""Each version only added fields, whose defaults mean what the version before did."""


_FAR_RADII = 3
FUNCTION_FIELDS = (
    "tasks.process",
    "channel.process",
    "load.process",
    "estimate.function",
    "channel.rate_function",
    "budget.risk_function",
    "budget.refill_function",
    "reward.function",
    "mobility.process",
)
"""A field's place here picks its stream of random numbers, so a new one goes last."""


class Scenario(Section):
    """All parameters of the environment. The defaults are the paper's scenario with 40 users.

    A scenario is validated when it is made, and cannot be changed afterwards.

    Args:
        **fields: The fields to set. Give a section as a dict. With `preset="offload"`, or another
            preset's name, all other fields start from that preset.

    Example:
        ```python
        scenario = Scenario(n_users=20, budget={"eta": 0.3})
        ```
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
    mobility: Mobility = setting(
        Mobility(), "Where the users are; by default, random waypoints in a ring"
    )
    channel: Channel = setting(Channel(), "The radio link")
    load: Load = setting(Load(), "Background work queued at the server")
    stress: Stress = setting(Stress(), "The period of weak channels and heavy load")
    budget: Budget = setting(Budget(), "Risk, the gate and each user's budget")
    scheduler: Scheduler = setting(Scheduler(), "Parameters of the fixed policies")
    metrics: Metrics = setting(Metrics(), "Windows of the recovery metrics")
    estimate: Estimate = setting(Estimate(), "What the scheduler is told of the coming slot")
    reward: Reward = setting(Reward(), "What a task earns")
    servers: Servers = setting(Servers(), "Where the servers are, and their backlog")
    variants: Variants = setting(Variants(), "Models of several sizes that a task may run as")
    device: Device | None = setting(None, "Local execution on each user's own device")
    outage: Outage | None = setting(None, "A period in which one server cannot be reached")

    def __init__(self, /, **fields: Any) -> None:
        self._set_fields(fields)
        warn_of_void_fields(self)

    @classmethod
    def quietly(cls, fields: Mapping[str, Any]) -> Self:
        """With no warning of void fields. It is for fields that we have put together ourselves."""
        scenario = cls.__new__(cls)
        scenario._set_fields(dict(fields))
        return scenario

    def _set_fields(self, fields: dict[str, Any]) -> None:
        version = str(fields.get("format_version", ""))
        if version.isdecimal() and int(version) > FORMAT_VERSION:
            raise ValueError(
                f"format_version {version} is newer than this aegis-gym reads "
                f"({FORMAT_VERSION}); upgrade aegis-gym"
            )
        if version.isdecimal() and int(version) >= 1:
            fields["format_version"] = FORMAT_VERSION
        fields = over_preset(fields)
        fields |= {name: None for name in ("device", "outage") if fields.get(name) is False}
        if fields.get("stress", True) is None or fields.get("stress") is False:
            fields["stress"] = {"enabled": False}
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise ValueError(explain(error, Scenario, fields)) from None

    def replace(self, **changes: Any) -> "Scenario":
        """Copy the scenario, with some fields changed.

        Args:
            **changes: The new values. A dict changes only those fields of a section that it has.

        Returns:
            The validated copy.
        """
        if changes.pop("preset", None) is not None:
            raise ValueError("a Scenario sets every field already, so it cannot take a preset")
        if not changes:
            return self
        changed = Scenario.quietly(merged(self, changes))
        warn_of_void_fields(changed, before=self)
        return changed

    @property
    def functions(self) -> dict[str, Callable[..., Any]]:
        """The user's own functions, by their fields."""
        found = {field: attrgetter(field)(self) for field in FUNCTION_FIELDS}
        return {field: function for field, function in found.items() if function is not None}

    @property
    def has_own_process(self) -> bool:
        return any(one.process for one in (self.tasks, self.channel, self.load, self.mobility))

    @property
    def draws_with_own_code(self) -> bool:
        return self.has_own_process or self.estimate.function is not None

    @property
    def offloading_fields(self) -> list[str]:
        """What it has beyond the paper's one server at the centre."""
        is_moved = not self.servers.sites and self.stated_server_positions_m.any()
        used = {
            "servers": self.servers.count > 1 or is_moved,
            "servers.backlog": self.servers.backlog,
            "device": self.device is not None,
            "variants": any(values != (1.0,) for values in self.variants.as_fields().values()),
            "outage": self.outage is not None,
            "reward.energy_price_per_j": self.reward.energy_price_per_j > 0,
        }
        return [name for name, is_used in used.items() if is_used]

    @cached_property
    def has_offloading(self) -> bool:
        return bool(self.offloading_fields)

    @property
    def stated_server_positions_m(self) -> Array:
        """For each server, x + iy, as the fields give it. With `servers.sites`, the positions come
        from files instead; `traces.cache.server_positions_m` covers both cases."""
        servers = self.servers
        if servers.positions_m is not None:
            return np.array([complex(x, y) for x, y in servers.positions_m])
        usual_m = self.mobility.radius_m / 2 if servers.count > 1 else 0.0
        ring_m = usual_m if servers.ring_m is None else servers.ring_m
        return ring_m * np.exp(2j * np.pi * np.arange(servers.count) / servers.count)

    @property
    def resource_scale(self) -> float:
        """The factor on both totals and on the load."""
        return self.n_users / self.capacity.base_users if self.resources == "scaled" else 1.0

    @property
    def server_bandwidth_hz(self) -> Array:
        return np.full(self.servers.count, self.capacity.bandwidth_hz) * self.resource_scale

    @property
    def server_compute_hz(self) -> Array:
        return np.full(self.servers.count, self.capacity.compute_hz) * self.resource_scale

    @property
    def total_bandwidth_hz(self) -> float:
        """Of all servers."""
        return float(self.server_bandwidth_hz.sum())

    @property
    def total_compute_hz(self) -> float:
        """Of all servers."""
        return float(self.server_compute_hz.sum())

    @model_validator(mode="after")
    def _servers_agree(self) -> Self:
        count = self.servers.count
        for name in ("bandwidth_hz", "compute_hz"):
            if isinstance(value := getattr(self.capacity, name), tuple) and len(value) != count:
                raise ValueError(
                    f"capacity.{name} has {len(value)} values for {count} server(s); give one "
                    "number, or one for each server"
                )
        if self.outage and self.outage.server is not None and self.outage.server >= count:
            raise ValueError(
                f"outage.server = {self.outage.server} does not exist; the servers are 0 to "
                f"{count - 1}"
            )
        if self.allocation == "continuous" and self.offloading_fields:
            raise ValueError(
                f'allocation = "continuous" cannot be used with {", ".join(self.offloading_fields)}'
                "; offloading is on the levels"
            )
        return self

    @model_validator(mode="after")
    def _servers_are_in_metres(self) -> Self:
        if self.servers.positions_m is None or self.channel.trace or self.channel.process:
            return self
        places_m = self.stated_server_positions_m
        radius_m = self.mobility.radius_m
        gaps_m = np.abs(places_m[:, None] - places_m)[np.triu_indices(places_m.size, 1)]
        if (nearest_m := np.abs(places_m).min()) > _FAR_RADII * radius_m:
            doubt = f"the nearest server is {nearest_m:,.0f} m from the centre of a cell"
            doubt += f" with a radius of {radius_m:g} m"
        elif (gaps_m < 1).any():
            doubt = "some servers lie within one metre of each other"
        else:
            return self
        warnings.warn(
            f"in servers.positions_m, {doubt}. The positions are metres east and north of the "
            "cell's centre, and not degrees or UTM coordinates",
            stacklevel=1,
        )
        return self

    @model_validator(mode="after")
    def _places_agree(self) -> Self:
        mobility, sites = self.mobility, self.servers.sites
        if mobility.has_own_positions and (self.channel.trace or self.channel.process):
            raise ValueError(
                "channel.trace and channel.process set the gains, so the positions of "
                "mobility.trace or mobility.process would have no effect; give only one of them"
            )
        if mobility.centre is not None and not (sites or mobility.trace):
            raise ValueError("mobility.centre needs the files of servers.sites or mobility.trace")
        stated = {files.in_degrees for files in (sites, mobility.trace) if files}
        require_one_map({kind for kind in stated if kind is not None}, mobility.centre)
        return self

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        limits.check_world_size(1, self.n_users, self.servers.count, self.n_slots)
        pairs = len(self.capacity.bandwidth_levels_hz) * len(self.capacity.compute_levels_hz)
        models = self.servers.count * len(self.variants.accuracy)
        if self.n_users * pairs * models > limits.MAX_OPTIONS:
            further = f" x {models:,} pairs of server and variant" if models > 1 else ""
            raise ValueError(
                f"{self.n_users:,} users x {pairs:,} pairs of levels{further} is over the limit of "
                f"{limits.MAX_OPTIONS:,}"
            )
        if self.tasks.deadline_s[1] > self.slot_s:
            raise ValueError(
                f"tasks.deadline_s reaches {self.tasks.deadline_s[1]:g} s, longer than a slot "
                f"(slot_s = {self.slot_s:g} s); a task must end in the slot where it arrives"
            )
        travel_m = self.mobility.speed_m_per_s[1] * self.slot_s * self.n_slots * self.n_users
        moving = not (self.channel.trace or self.channel.process or self.mobility.has_own_positions)
        if moving and travel_m / self.mobility.radius_m > limits.MAX_RADII_TRAVELLED:
            raise ValueError(
                f"at mobility.speed_m_per_s, users could travel {travel_m:.3g} m in all; the limit "
                f"is {limits.MAX_RADII_TRAVELLED:,} times mobility.radius_m"
            )
        for title in ("tasks", "channel", "budget", "scheduler", "device"):
            section = getattr(self, title) or Section()
            for name, field in type(section).model_fields.items():
                value = getattr(section, name)
                per_user = field.annotation in (PerUser, PerUser | None)
                if per_user and isinstance(value, tuple) and len(value) != self.n_users:
                    raise ValueError(
                        f"{title}.{name} has {len(value)} values for {self.n_users} users; "
                        "give one number, or one for each user"
                    )
        return self
