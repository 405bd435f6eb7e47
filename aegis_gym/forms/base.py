"""The `Form`: all about one way to show a scenario that stays the same during an episode."""

from abc import ABC, abstractmethod
from collections.abc import MutableMapping
from typing import Any, ClassVar, NamedTuple

from gymnasium.spaces import Box, Space

from aegis_gym.encoding.actions import Actions, BoxActions
from aegis_gym.episodes import Episodes
from aegis_gym.forms.stepper import Stepper
from aegis_gym.scenario import Scenario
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


class Form(ABC):
    """One way to show a scenario to an agent. The environments and the evaluation read here what
    they must know of a form, so a new one needs no change in them."""

    env_id: ClassVar[str]
    keywords: ClassVar[dict[str, Any]] = {}
    """What `gym.make` needs beside the id, if several forms have the same id."""
    info_keys: ClassVar[tuple[str, ...]]
    other_problem: ClassVar[str]
    """The id that `check` names for a scenario that this form cannot express."""
    preset: ClassVar[str | None] = None
    """Its scenario if none is given. Only the forms for offloading have one."""
    slot_actions: ClassVar[type[Actions]] = BoxActions
    """The format of a whole slot's action in its problem."""

    takes_slot_actions: ClassVar[bool] = False
    """Whether it shows the slot's observation and takes `slot_actions`, as built-in policies do."""
    takes_shares: ClassVar[bool] = False
    """Whether its actions can hold any share of a capacity, and not only the levels."""
    steps_by_task: ClassVar[bool] = False
    """Whether a step decides one task. Otherwise it decides one slot."""
    is_multi_agent: ClassVar[bool] = False
    """Whether observations, actions, rewards and info have a row for each user."""
    has_masks: ClassVar[bool] = False
    """Whether its environments have `action_masks`."""

    observation_space: Box
    action_space: Space[Any]
    """Those of one step of one environment."""

    def __init__(self, scenario: Scenario) -> None:
        self.check(scenario)
        self.scenario = scenario

    @property
    def agent_observation_space(self) -> Box:
        """That of one agent. Only a multi-agent form has several."""
        return self.observation_space

    @property
    def agent_action_space(self) -> Space[Any]:
        return self.action_space

    @property
    def episode_steps(self) -> int | None:
        """None if episodes differ in length."""
        return None if self.steps_by_task else self.scenario.n_slots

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
    def take_options(cls, keywords: MutableMapping[str, Any]) -> dict[str, Any]:
        """Check the user's keywords that are for `stepper`, and take them out of `keywords`."""
        return {}

    @abstractmethod
    def stepper(self, episodes: Episodes) -> Stepper:
        """What plays this form on `episodes`. It also gets the result of `take_options`."""

    @classmethod
    @abstractmethod
    def size_in(cls, scenario: Scenario) -> Size:
        """A model fits two scenarios only if they have the same size."""

    @classmethod
    @abstractmethod
    def size_with(cls, bounds: Array, action_space: Any) -> Size | None:
        """None unless these are one agent's spaces on this form, in some scenario. `bounds` has a
        row of the observation's lowest values, and a row of its highest."""

    @staticmethod
    @abstractmethod
    def is_raw(frames: Array, size: Size, tolerance: float) -> bool:
        """Whether these observations are as the form gives them, and were not normalised."""

    def under(self, scenario: Scenario) -> "Form":
        """The same form for another scenario, or a `ValueError` if a space would change shape."""
        form = type(self)(scenario)
        old = self.size_in(self.scenario)
        new = self.size_in(scenario)
        if new != old:
            advice = "; the task forms fit any number of users" * (new.n_users != old.n_users)
            raise ValueError(
                f"the new scenario has {new}, which would change the spaces of this environment of "
                f"{old}{advice}"
            )
        return form

    def beyond(self, space: Box) -> list[str]:
        """The scenario's fields that would take observations out of `space`."""
        return []
