"""The sections that extend the paper's model to offloading. Each can be used alone."""

import unicodedata
from collections.abc import Sized
from typing import Any, Self

from pydantic import ConfigDict, model_validator

from aegis_gym.scenario.fields import CHOSEN, PerServer, PerUser, Points, Section, Span, setting
from aegis_gym.scenario.limits import MAX_SERVERS, MAX_SLOTS, MAX_VARIANTS
from aegis_gym.scenario.trace_sections import Sites

_MAX_DISTANCE_M = 1e7
_MAX_NAME_LENGTH = 100


class Servers(Section):
    count: int = setting(1, "Number of servers", CHOSEN, 1, MAX_SERVERS)
    ring_m: float | None = setting(
        None,
        "Radius of the circle that they stand on; unset, 0 for one, or half the cell's for several",
        CHOSEN,
        0,
        _MAX_DISTANCE_M,
        "m",
    )
    positions_m: Points | None = setting(None, "Their places, in metres from the centre")
    backlog: bool = setting(False, "Whether load that a slot leaves unserved waits for the next")
    sites: Sites | None = setting(None, "A list of real sites; the servers are the nearest ones")
    speed: PerServer = setting(1.0, "Factor on each server's compute", CHOSEN, 1e-3, 1e3)

    @model_validator(mode="before")
    @classmethod
    def _counted(cls, given: Any) -> Any:
        positions = given.get("positions_m") if isinstance(given, dict) else None
        if isinstance(positions, Sized) and not isinstance(positions, str) and len(positions):
            return {"count": len(positions), **given}
        return given

    @model_validator(mode="after")
    def _one_place_for_each(self) -> Self:
        if self.positions_m is None:
            return self
        if self.sites:
            raise ValueError("give positions_m or sites, not both")
        if len(self.positions_m) != self.count:
            raise ValueError(
                f"positions_m has {len(self.positions_m)} places for {self.count} server(s)"
            )
        if max(abs(value) for point in self.positions_m for value in point) > _MAX_DISTANCE_M:
            raise ValueError(f"positions_m must lie within {_MAX_DISTANCE_M:g} m of the centre")
        return self


class Outage(Section):
    start_slot: int = setting(81, "First slot of the outage, counted from 1", CHOSEN, 1, MAX_SLOTS)
    duration_slots: int = setting(30, "Length of the outage", CHOSEN, 1, MAX_SLOTS, "slots")
    server: int | None = setting(
        None, "The server, counted from 0; unset, the seed picks it", CHOSEN, 0, MAX_SERVERS
    )


class Device(Section):
    compute_hz: Span = setting(
        (2e7, 2e8), "A user's own compute, log-uniform and fixed", CHOSEN, 1, 1e16, "Hz"
    )
    power_w: float = setting(2.0, "Power while the device computes", CHOSEN, 0, 1e4, "W")
    user_compute_hz: PerUser | None = setting(
        None, "Fixed speeds instead of drawn", CHOSEN, 1, 1e16, "Hz"
    )
    speed: PerUser = setting(1.0, "Factor on each device's compute", CHOSEN, 1e-3, 1e3)


def check_name(name: str) -> None:
    """A variant's name must fit into one cell of a table."""
    breaks_lines = any(unicodedata.category(sign) in ("Cc", "Cs", "Zl", "Zp") for sign in name)
    if breaks_lines or not name.strip() or len(name) > _MAX_NAME_LENGTH:
        raise ValueError(
            f"a name must be one line of 1 to {_MAX_NAME_LENGTH} characters, got {name!r:.60}"
        )


class Variants(Section):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    data_factor: tuple[float, ...] = setting(
        (1.0,), "Factor on the input size, for each variant", CHOSEN, 1e-6, 1e6
    )
    cycles_factor: tuple[float, ...] = setting(
        (1.0,), "Factor on the workload, for each variant", CHOSEN, 1e-6, 1e6
    )
    accuracy: tuple[float, ...] = setting(
        (1.0,), "Factor on the reward, for each variant", CHOSEN, 0, 1
    )
    device_factor: tuple[float, ...] | None = setting(
        None,
        "Factor on the workload on the device, or 0 if it cannot run there; unset, cycles_factor",
        CHOSEN,
        0,
        1e12,
    )
    head_factor: tuple[float, ...] | None = setting(
        None,
        "Factor on the workload for the head, which the device runs before an upload; unset, 0",
        CHOSEN,
        0,
        1e12,
    )
    names: tuple[str, ...] | None = setting(None, "A name for each variant")

    @property
    def has_split(self) -> bool:
        return any(self.head_factor or ())

    @property
    def is_the_papers(self) -> bool:
        """Whether there is one variant, which changes nothing."""
        factors = self.data_factor, self.cycles_factor, self.accuracy
        return all(values == (1.0,) for values in factors) and not self.has_split

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        names = [name.strip() for name in self.names or ()]
        for name in self.names or ():
            check_name(name)
            if names.count(name.strip()) > 1:
                raise ValueError(f"names has {name!r} twice; give each variant its own name")
        return self

    @model_validator(mode="after")
    def _one_value_for_each(self) -> Self:
        lists = {name: values for name, values in self.as_fields().items() if values is not None}
        lengths = {name: len(values) for name, values in lists.items()}
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise ValueError(f"give one value for each variant in every list; {found}")
        if len(self.accuracy) > MAX_VARIANTS:
            raise ValueError(
                f"there are {len(self.accuracy)} variants; the limit is {MAX_VARIANTS}"
            )
        return self
