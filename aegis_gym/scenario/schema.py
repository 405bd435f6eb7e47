"""The scenario: everything that defines an experiment, frozen and validated."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from operator import attrgetter
from typing import Any, Self

import numpy as np
from pydantic import ValidationError, model_validator

from aegis_gym.scenario import limits, services
from aegis_gym.scenario.all_fields import AllFields, normalised
from aegis_gym.scenario.drafts import MODEL_KEYS, Draft, paths_in
from aegis_gym.scenario.expansion import Expansion, expand
from aegis_gym.scenario.fields import PerUser, Section, explain, merged
from aegis_gym.scenario.models import Model
from aegis_gym.scenario.presets import over_preset
from aegis_gym.scenario.trace_sections import require_one_map
from aegis_gym.scenario.void_fields import warn_of_void_fields
from aegis_gym.support.compiling import Array

_STATED, _EXPANSION = "_kept_stated", "_kept_expansion"
"""Attributes that are no fields, so two scenarios are equal however each was stated."""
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


class Scenario(AllFields):
    """All parameters of the environment. The defaults are the paper's scenario with 40 users.

    A scenario is validated when it is made, and cannot be changed afterwards.

    Args:
        **fields: The fields to set. Give a section as a dict. With `preset="offload"`, or another
            preset's name, all other fields start from that preset. `models` or `models_file` gives
            the tasks as models with measured times.

    Example:
        ```python
        scenario = Scenario(n_users=20, budget={"eta": 0.3})
        ```
    """

    def __init__(self, /, **fields: Any) -> None:
        self._build(Draft().changed(fields))
        self._warn_of_void_fields()

    @classmethod
    def of_draft(cls, draft: Draft, before: "Scenario | None" = None) -> Self:
        """`before` is the scenario that the draft is a changed copy of."""
        scenario = cls.__new__(cls)
        scenario._build(draft, before)
        scenario._warn_of_void_fields(before)
        return scenario

    @classmethod
    def quietly(cls, fields: Mapping[str, Any]) -> Self:
        """With no warning of void fields. It is for fields that we have put together ourselves, and
        takes no models."""
        scenario = cls.__new__(cls)
        scenario._set_fields(over_preset(fields))
        return scenario

    def _set_fields(self, given: Mapping[str, Any]) -> None:
        fields = normalised(given)
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise ValueError(explain(error, Scenario, fields, MODEL_KEYS)) from None

    def _build(self, draft: Draft, before: "Scenario | None" = None) -> None:
        if not draft.has_models:
            self._set_fields(draft.ordinary_fields)
            vars(self)[_STATED] = draft.stated  # A copy with models will need it.
            return
        expansion = expand(draft)
        fields = expansion.fields
        if expansion.derives_threshold:
            is_reusable = before and before._expansion and before._expansion.derives_threshold
            ungated = Scenario.quietly(fields)
            threshold = services.derived_threshold(ungated, before if is_reusable else None)
            fields = merged(fields, {"budget": {"gate_threshold": threshold}})
        self._set_fields(fields)
        vars(self)[_EXPANSION] = expansion

    @property
    def _expansion(self) -> Expansion | None:
        return vars(self).get(_EXPANSION)

    def _warn_of_void_fields(self, before: "Scenario | None" = None) -> None:
        derived = paths_in(self._expansion.derived) if self._expansion else ()
        warn_of_void_fields(self, before, derived=derived)

    def replace(self, **changes: Any) -> "Scenario":
        """Copy the scenario, with some fields changed.

        If it was made from `models`, the fields that follow from them are derived again.

        Args:
            **changes: The new values. A dict changes only those fields of a section that it has.

        Returns:
            The validated copy.
        """
        if changes.pop("preset", None) is not None:
            raise ValueError("a Scenario sets every field already, so it cannot take a preset")
        if not changes:
            return self
        if self._expansion:
            draft = self._expansion.draft
        else:
            draft = Draft(self.as_fields(), vars(self).get(_STATED, frozenset()))
        return Scenario.of_draft(draft.changed(changes), before=self)

    @property
    def models(self) -> tuple[Model, ...]:
        """Those that it was made from, if any."""
        return self._expansion.models if self._expansion else ()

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
            "variants": not self.variants.is_the_papers,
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
    def server_bandwidth_hz(self) -> Array:
        return np.full(self.servers.count, self.capacity.bandwidth_hz) * self.resource_scale

    @property
    def unscaled_compute_hz(self) -> Array:
        """For each server, before the resources are scaled with the number of users."""
        return np.full(self.servers.count, self.capacity.compute_hz) * self.servers.speed

    @property
    def server_compute_hz(self) -> Array:
        return self.unscaled_compute_hz * self.resource_scale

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
        for name in ("capacity.bandwidth_hz", "capacity.compute_hz", "servers.speed"):
            if isinstance(value := attrgetter(name)(self), tuple) and len(value) != count:
                raise ValueError(
                    f"{name} has {len(value)} values for {count} server(s); give one number, or "
                    "one for each server"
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
    def _heads_have_a_device(self) -> Self:
        if self.variants.has_split and self.device is None:
            raise ValueError(
                "variants.head_factor runs a part of a task on the device, and there is none; add "
                "the section device"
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
