"""Tell from a model's spaces which form and which of our wrappers it was trained on."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from aegis_agents.benchmark.loading.agent import WAY_OUT, check_form_fits
from aegis_agents.benchmark.running.per_user import (
    VIEW,
    OwnEntries,
    WithMasks,
    each_part,
    is_masked_dict,
)
from aegis_agents.policy import MisfitError
from aegis_agents.prices import SUMMARY_LIMIT, SUMMARY_SIZE, PriceActions, is_raw_summary
from aegis_gym.forms import FORMS, EdgeSlots, Form, slot_form_for, user_form_for
from aegis_gym.forms.base import Size
from aegis_gym.forms.slots.interfaces import unnamed
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array
from aegis_gym.wrappers import LevelActions, NamedObservation

_MAX_FRAMES = 256
OWN_ENTRIES = "each user's own entries"


class AsVecEnvs(gym.ObservationWrapper[Any, Any, Any]):
    """What VecFrameStack and VecNormalize do to observations. The stack starts as zeros."""

    def __init__(self, env: gym.Env[Any, Any], frames: int, normalise: Any) -> None:
        super().__init__(env)
        self._frames, self._normalise = frames, normalise
        self._stack: Any = None

    def observation(self, observation: Any) -> Any:
        normalise = self._normalise
        if normalise and not normalise.stacked:
            observation = normalise(observation)
        if self._stack is None:
            self._stack = each_part(lambda one: np.tile(0 * one, self._frames), observation)
        self._stack = each_part(
            lambda old, new: np.concatenate([old[..., new.shape[-1] :], new], axis=-1),
            self._stack,
            observation,
        )
        stack = each_part(np.copy, self._stack)
        return normalise(stack) if normalise and normalise.stacked else stack


class Reading(NamedTuple):
    """What a model's spaces show."""

    form: type[Form]
    wrappers: dict[str, Callable[[Any], Any]]
    """By their names, from the inside out."""
    is_raw: Callable[[Any, float], bool]
    """Tests frames for what only unscaled observations have, within a tolerance."""
    frames: int = 1

    @property
    def is_per_user(self) -> bool:
        return self.form.is_multi_agent or OWN_ENTRIES in self.wrappers

    def newest(self, stacked: Any) -> Any:
        return each_part(lambda one: one[..., -(one.shape[-1] // self.frames) :], stacked)


def _bounds(space: Any, frames: int) -> Any:
    """One frame's (low, high), if the space is VecFrameStack's of that many frames."""
    if is_masked_dict(space):
        return _bounds(space[VIEW], frames)
    if isinstance(space, spaces.Dict):
        parts = {key: _bounds(one, frames) for key, one in space.items()}
        return None if any(one is None for one in parts.values()) else unnamed(parts)
    if not isinstance(space, spaces.Box) or space.low.ndim != 1 or space.low.size % frames:
        return None
    repeats = np.array([space.low, space.high]).reshape(2, -1, frames)
    return repeats[..., 0] if np.all(repeats == repeats[..., :1]) else None


def _is_raw(form: type[Form], size: Size, frames: Any, tolerance: float) -> bool:
    if isinstance(frames, dict):
        frames = frames[VIEW] if is_masked_dict(frames) else unnamed(frames)
    return form.is_raw(frames, size, tolerance)


def _read_frame(
    name: str, bounds: Array, sees: Any, does: Any, scenario: Scenario
) -> Reading | None:
    if np.array_equal(bounds, np.repeat([[-1], [SUMMARY_LIMIT]], SUMMARY_SIZE, axis=1)):
        priced = partial(PriceActions, discrete=isinstance(does, spaces.Discrete))
        return Reading(EdgeSlots, {"PriceActions": priced}, is_raw_summary)
    for form in reversed(FORMS):  # The paper's slot form comes last, since it takes any action.
        if (size := form.size_with(bounds, does)) is not None:
            break
    else:
        return None
    check_form_fits(name, form, scenario)
    wrappers: dict[str, Callable[[Any], Any]] = {}
    wanted, is_named = form.size_in(scenario), isinstance(sees, spaces.Dict)
    has_own_action = getattr(does, "shape", None) == (form.slot_actions.n_entries,)
    if size == wanted._replace(n_users=1) != wanted and has_own_action and not is_named:
        wrappers[OWN_ENTRIES] = OwnEntries
    elif size != wanted:
        raise MisfitError(
            f"{name} was built for {size}, but the scenario has {wanted}", form.preset
        )
    if form.is_multi_agent and is_masked_dict(sees):
        wrappers["PettingZoo's dict"] = partial(WithMasks, as_dict=True)
    elif is_named:
        wrappers["NamedObservation"] = NamedObservation
    if form is EdgeSlots and isinstance(does, spaces.MultiDiscrete):
        wrappers["LevelActions"] = LevelActions
    return Reading(form, wrappers, partial(_is_raw, form, size))


def read_spaces(
    name: str, model: Any, scenario: Scenario, frames: int | None = None, per_user: bool = False
) -> Reading:
    """`frames` is given where something else than the spaces shows it. `per_user` is what the user
    said, which decides if the model has no spaces."""
    sees, does = (getattr(model, f"{one}_space", None) for one in ("observation", "action"))
    if not isinstance(sees, spaces.Space):
        form = (user_form_for if per_user else slot_form_for)(scenario)
        check_form_fits(name, form, scenario)
        is_by_levels = form is EdgeSlots and isinstance(does, spaces.MultiDiscrete)
        wrappers: Any = {"LevelActions": LevelActions} if is_by_levels else {}
        if per_user:
            wrappers = {"": partial(WithMasks, as_dict=False)}
        return Reading(form, wrappers, partial(_is_raw, form, form.size_in(scenario)))
    for count in [frames] if frames else range(1, _MAX_FRAMES + 1):
        bounds = _bounds(sees, count)
        if bounds is not None and (reading := _read_frame(name, bounds, sees, does, scenario)):
            break
    else:
        raise ValueError(
            f"{name} expects the observation {' '.join(str(sees).split()):.70}..., whose shape or "
            f"bounds no form of the environment has, so a wrapper must have changed it; {WAY_OUT}"
        )
    if count > 1 and "PriceActions" in reading.wrappers and not frames:
        raise ValueError(
            f"{name} expects {count} stacked frames of PriceActions, and its bounds do not show "
            f"which wrapper stacked them; {WAY_OUT}"
        )
    check_form_fits(name, reading.form, scenario)
    if per_user and not reading.is_per_user:
        raise ValueError(
            f"{name} has the spaces of {reading.form.title()}, where one agent decides for all "
            "users; leave out per_user"
        )
    return reading._replace(frames=count)


def check_action_space(name: str, model: Any, stack: Any) -> None:
    does, takes = getattr(model, "action_space", None), stack.action_space
    if stack.has_wrapper_attr("row_action_space"):
        takes = stack.get_wrapper_attr("row_action_space")
    if isinstance(does, spaces.Space) and does != takes:
        raise ValueError(
            f"{name} gives the action {does!s:.80}, but here it would need {takes!s:.80}; {WAY_OUT}"
        )
