"""What single and vector environments share: their arguments, their scenario and their spec."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box

from aegis_gym.episodes import Episodes
from aegis_gym.episodes.suitability import doubts_on, warn_once
from aegis_gym.forms import Form, take_form
from aegis_gym.forms.stepper import Stepper
from aegis_gym.scenario import Scenario, ScenarioLike, load_scenario
from aegis_gym.scenario.drafts import MODEL_KEYS
from aegis_gym.scenario.fields import Section, nearest_key
from aegis_gym.scenario.files import load_over
from aegis_gym.scenario.varied import VARIED, WIDEST
from aegis_gym.systems import Connection, MeasuredEpisodes, SystemLike

Covers = Sequence[ScenarioLike] | ScenarioLike


class UnknownKeywordError(TypeError, ValueError):
    """Libraries that probe for a keyword look for Python's own type and words."""


def _plain(value: Any) -> Any:
    """An argument as JSON can hold it, but for a user's own function."""
    if isinstance(value, Section):
        value = value.as_fields()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _stated(source: ScenarioLike, loaded: Scenario, overrides: Mapping[str, Any]) -> list[Any]:
    """A copy of a `Scenario` with overrides no longer shows which fields the user set."""
    return [source, overrides] if isinstance(source, Scenario) else [loaded]


def warn_if_preset_is_dropped(who: str, preset: str | None, *given: Any) -> None:
    """`given` are scenarios, and mappings of further fields. A scenario that names no preset starts
    from the paper's, which a user of offloading seldom means."""
    fields = [part.model_fields_set if isinstance(part, Scenario) else part for part in given]
    if preset and {"servers", "device", "variants", *MODEL_KEYS}.isdisjoint(set().union(*fields)):
        warnings.warn(
            f"{who} is for offloading, but this scenario starts from the paper's, which has one "
            f"server, no devices and one variant. To start from offloading, add preset = "
            f'"{preset}" to it. If you mean the paper\'s, add preset = "paper"',
            stacklevel=3,
        )


class Configured:
    """Holds the form and its stepper, which change together and only in `reset`."""

    _env_id: ClassVar[str | None] = None
    """A class without one serves any form, and takes it or its id as the keyword `form`."""
    _doubts_scenario: ClassVar[bool] = True
    """Whether it warns of values that do not suit its scenario."""
    stepper: Stepper
    _spec: EnvSpec | None = None
    _step_limit: int | None = None
    _connection: Connection | None = None
    """To the real system, if there is one."""

    @classmethod
    def keywords_for(cls, form: type[Form] | str) -> dict[str, Any]:
        """What this class must be given to play a form, or the default form of an id."""
        own = {} if isinstance(form, str) else form.keywords
        return dict(own) if cls._env_id else {"form": form}

    def _configure(self, source: ScenarioLike, covers: Covers, keywords: Mapping[str, Any]) -> None:
        """Of the user's `keywords`, the form takes its own. The rest are fields of the scenario."""
        overrides = dict(keywords)
        given = self._env_id or overrides.pop("form")
        form = take_form(given, overrides) if isinstance(given, str) else given
        self._stepper_options = form.take_options(overrides)
        for key in overrides:
            if key not in (*Scenario.model_fields, "preset", *MODEL_KEYS):
                raise UnknownKeywordError(
                    f"got an unexpected keyword argument {key!r}: {key} is not a setting; "
                    f"did you mean {nearest_key(Scenario, [key], MODEL_KEYS)}?"
                )
        if source is None and "preset" not in overrides:
            source = form.preset
        self._overrides = overrides
        self.form = form(load_scenario(source, **overrides))
        warn_if_preset_is_dropped(
            form.env_id, form.preset, *_stated(source, self.scenario, overrides)
        )
        if self._doubts_scenario:
            warn_once(doubts_on(self.scenario))
        self._covered_space = self._space_covering(covers)

    def _space_covering(self, covers: Covers) -> Box:
        space = self.form.observation_space
        others: Any = covers if isinstance(covers, list | tuple) or not covers else [covers]
        for other in others or ():
            if other == VARIED:
                other = Scenario(n_users=self.scenario.n_users, **WIDEST)
                if self.form.steps_by_task:  # Its bounds are the same in any scenario.
                    continue
            high = self.form.under(load_over(self._overrides, other)).observation_space.high
            space = Box(space.low, np.maximum(space.high, high))
        return space

    @property
    def episodes(self) -> Episodes:
        return self.stepper.episodes

    @property
    def scenario(self) -> Scenario:
        return self.form.scenario

    @scenario.setter
    def scenario(self, _other: Any) -> None:
        raise AttributeError(
            'the scenario cannot be set; use reset(options={"scenario": ...}) to change it'
        )

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        """Tell Gymnasium the episode's length, and keep the arguments fit for `to_json`."""
        limits = list(filter(None, (self.form.episode_steps, self._step_limit)))
        self._spec = spec and dataclasses.replace(
            spec,
            max_episode_steps=min(limits, default=None),
            nondeterministic=spec.nondeterministic or self._connection is not None,
            kwargs=self._plain_kwargs(spec),
        )

    def _plain_kwargs(self, spec: EnvSpec) -> dict[str, Any]:
        """As plain data, a `Scenario` has lost its models, and no longer shows which fields may be
        derived. So it must have the overrides in it already."""
        kwargs = spec.kwargs
        if isinstance(source := kwargs.get("scenario"), Scenario) and self.scenario.models:
            kwargs = {key: value for key, value in kwargs.items() if key not in self._overrides}
            kwargs["scenario"] = source.replace(**self._overrides)
        return _plain(kwargs)

    def form_for(self, options: Mapping[str, Any] | None) -> Form:
        """The form that a reset with `options` would play; raises if it would change a space."""
        if not options or options.get("scenario") is None:
            return self.form
        form = self.form.under(load_over(self._overrides, options["scenario"]))
        stated = _stated(options["scenario"], form.scenario, self._overrides)
        warn_if_preset_is_dropped(form.env_id, form.preset, *stated)
        if fields := form.beyond(self._covered_space):
            raise ValueError(
                f"in the new scenario, {' and '.join(fields)} would take observations out of their "
                "space; make the environment with covers=[...], listing the scenarios to come"
            )
        return form

    def _apply_options(self, options: Mapping[str, Any] | None, *known: str) -> None:
        if unknown := [key for key in options or () if key not in ("scenario", *known)]:
            names = ", ".join(("scenario", *known))
            warnings.warn(f"reset ignores the options {unknown}; it knows {names}", stacklevel=3)
        form = self.form_for(options)
        if form is not self.form:
            connection = self._connection and self._connection.under(form.scenario)
            stepper = self._new_stepper(form, connection)
            stepper.episodes.world_supply.continue_from(self.episodes.world_supply)
            self._close_system()
            self._connection = connection
            self.form = form
            self.stepper = stepper
            self.spec = self._spec

    @property
    def is_measured(self) -> bool:
        return self.episodes.is_measured

    def _start(self, system: SystemLike | None) -> None:
        """Call it after all other checks, so that no error leaves a real system open."""
        if system is not None:
            self._connection = Connection(system, self.scenario)
        self.stepper = self._new_stepper(self.form, self._connection)
        if self._connection:
            self._connection.open()

    def _close_system(self) -> None:
        if self._connection:
            self._connection.close()

    def _new_stepper(self, form: Form, connection: Connection | None) -> Stepper:
        if connection is None:
            return form.stepper(self._new_episodes(form.scenario), **self._stepper_options)
        stepper = form.stepper(MeasuredEpisodes(form.scenario, connection), **self._stepper_options)
        # A real system's tasks must not wait for the compiler.
        stepper.warm_up(np.zeros(form.action_space.shape or (), form.action_space.dtype))
        if form.has_masks and not isinstance(form.action_space, Box):
            stepper.masks()
        return stepper

    def _new_episodes(self, scenario: Scenario) -> Episodes:
        raise NotImplementedError
