"""What every form provides."""

from typing import Any, ClassVar, NamedTuple

from gymnasium.spaces import Box, Space

from aegis_gym.encoding.actions import Actions, BoxActions
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.support.compiling import Array

DELAY_KEYS = ("delay_s", "upload_s", "queue_s", "compute_s")
OFFLOADING_KEYS = ("place", "variant", "energy_j", "backlog_cycles")
"""The offloading ids add these to `info`."""


class Size(NamedTuple):
    """All about a scenario that sets a form's spaces."""

    n_users: int | None
    rest: str = ""

    def __str__(self) -> str:
        return ", ".join(filter(None, (f"{self.n_users} users" * bool(self.n_users), self.rest)))


class Form:
    """One way to show a scenario to an agent. Only the form knows its spaces and its actions."""

    env_id: ClassVar[str]
    keywords: ClassVar[dict[str, Any]] = {}
    """What `gym.make` needs beside the id."""
    other_problem: ClassVar[str]
    """The id with the same kind of step, for the scenarios that this one cannot express."""
    preset: ClassVar[str | None] = None
    """Its scenario if none is given. Only the forms for offloading have one."""
    slot_actions: ClassVar[type[Actions]] = BoxActions
    """The format of a whole slot's action in its problem."""
    takes_shares: ClassVar[bool] = False
    """Whether its actions can hold any share of a capacity, and not only the levels."""
    info_keys: ClassVar[tuple[str, ...]]
    observation_space: Box
    action_space: Space[Any]
    episode_steps: int | None = None

    def __init__(self, scenario: Scenario) -> None:
        self.check(scenario)
        self.scenario = scenario

    @classmethod
    def title(cls) -> str:
        actions = cls.keywords.get("actions")
        return f"{cls.env_id} with {actions} actions" if actions else cls.env_id

    @classmethod
    def check(cls, scenario: Scenario) -> None:
        """Raises `ValueError` if the form cannot express the scenario."""
        if cls.preset and scenario.allocation != "levels":
            raise ValueError(
                f'{cls.env_id} decides on the levels; for allocation = "continuous", use '
                f"{cls.other_problem}"
            )
        if scenario.has_offloading and not cls.preset:
            raise ValueError(
                f"{cls.env_id} has only the paper's model, and cannot express "
                f"{', '.join(scenario.offloading_fields)}; use {cls.other_problem}"
            )

    @classmethod
    def size_in(cls, scenario: Scenario) -> Size:
        raise NotImplementedError

    @classmethod
    def size_with(cls, bounds: Array, action_space: Any) -> Size | None:
        """None unless these are this form's spaces in some scenario. `bounds` has a row of the
        observation's lowest values, and a row of its highest."""
        raise NotImplementedError

    @staticmethod
    def is_raw(frames: Array, size: Size, tolerance: float) -> bool:
        """Whether these observations are as the form gives them, and were not normalised."""
        raise NotImplementedError

    def under(self, scenario: Scenario) -> "Form":
        """The same form for another scenario, or a `ValueError` if a space would change shape."""
        form, old, new = type(self)(scenario), self.size_in(self.scenario), self.size_in(scenario)
        if new != old:
            advice = "; the task forms fit any number of users" * (new.n_users != old.n_users)
            raise ValueError(
                f"the new scenario has {new}, which would change the spaces of this environment of "
                f"{old}{advice}"
            )
        return form

    def beyond(self, space: Box) -> list[str]:
        """The fields that would take observations out of `space`."""
        return []

    def simulator(self, num_envs: int, num_threads: int | None, keep_positions: bool) -> Simulator:
        raise NotImplementedError

    def decode(self, action: Any, leading: tuple[int, ...]) -> Array:
        """The requests in actions of the shape `leading`, or a `ValueError`."""
        raise NotImplementedError
