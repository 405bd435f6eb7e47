"""All fields of a scenario. Each section is checked, but not yet whether they agree."""

from collections.abc import Mapping
from typing import Any, Literal

from aegis_gym.scenario import limits
from aegis_gym.scenario.fields import CHOSEN, PAPER, Section, setting
from aegis_gym.scenario.offloading import Device, Outage, Servers, Variants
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

FORMAT_VERSION = 6
"""Each version only added fields, whose defaults mean what the version before did."""


class AllFields(Section):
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

    @property
    def resource_scale(self) -> float:
        """The factor on both totals and on the load."""
        return self.n_users / self.capacity.base_users if self.resources == "scaled" else 1.0


def normalised(given: Mapping[str, Any]) -> dict[str, Any]:
    """The fields in today's version, and with one spelling for a section that is turned off."""
    fields = dict(given)
    version = str(fields.get("format_version", ""))
    if version.isdecimal() and int(version) > FORMAT_VERSION:
        raise ValueError(
            f"format_version {version} is newer than this aegis-gym reads ({FORMAT_VERSION}); "
            "upgrade aegis-gym"
        )
    if version.isdecimal() and int(version) >= 1:
        fields["format_version"] = FORMAT_VERSION
    fields |= {name: None for name in ("device", "outage") if fields.get(name) is False}
    if fields.get("stress", True) is None or fields.get("stress") is False:
        fields["stress"] = {"enabled": False}
    return fields
