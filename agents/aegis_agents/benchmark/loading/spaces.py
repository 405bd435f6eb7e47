"""Tell from a model's spaces what it was trained behind, where that is certain."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space

from aegis_agents.benchmark.loading.agent import WAY_OUT
from aegis_agents.policy import MisfitError
from aegis_agents.prices import SUMMARY_LIMIT, SUMMARY_SIZE, PriceActions
from aegis_gym.encoding import observations as layout
from aegis_gym.encoding.actions import PLACED_ENTRIES, placed_sizes, user_action_space
from aegis_gym.encoding.tasks.coding import task_space
from aegis_gym.encoding.tasks.features import FACTS, OFFLOADING_FACTS, WAITING_FACT
from aegis_gym.env.forms import (
    OFFLOAD_FORM,
    OFFLOAD_TASK_FORM,
    SLOT_FORM,
    TASKS_ID,
    FormName,
    check_expressible,
    slot_form_for,
)
from aegis_gym.model.constants import FIRST_SERVER
from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array
from aegis_gym.wrappers import LevelActions, NamedObservation

_FIELDS = (*layout.USER_FIELDS, *layout.SHARED_FIELDS)
_MAX_FRAMES = 256


def each_part(function: Callable[..., Any], value: Any, *others: Any) -> Any:
    """`function` of an array or a box, or of each in a dict of them."""
    if isinstance(value, dict | spaces.Dict):
        return {key: function(value[key], *(one[key] for one in others)) for key in value}
    return function(value, *others)


class _PerUser(gym.Wrapper[Any, Any, Any, Any]):
    """The users' own views as a batch, for one policy that they share."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self._scenario = env.get_wrapper_attr("scenario")
        self.rows = self._scenario.n_users
        self.row_action_space = user_action_space(self._scenario, self._scenario.has_offloading)
        self.action_space = batch_space(self.row_action_space, self.rows)

    def reset(self, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**keywords)
        return layout.local_views(observation, self._scenario), info

    def step(self, action: Any) -> Any:
        observation, *rest = self.env.step(np.reshape(action, -1))
        return layout.local_views(observation, self._scenario), *rest


class _AsVecEnvs(gym.ObservationWrapper[Any, Any, Any]):
    """What VecFrameStack and VecNormalize do to observations. The stack starts as zeros."""

    def __init__(self, env: gym.Env[Any, Any], frames: int, normalise: Any) -> None:
        super().__init__(env)
        self.rows, self._frames, self._normalise = getattr(env, "rows", 1), frames, normalise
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


def _whole(values: Array, tolerance: float) -> bool:
    return bool(np.all(np.abs(values - np.rint(values)) <= tolerance))


def _flat_is_raw(frame: Any, tolerance: float, n_users: int | None = None) -> bool:
    """Whether the flags are 0 or 1, and idle users have no deadline."""
    if isinstance(frame, dict):
        active, deadline_s, gate = frame["active"], frame["deadline_s"], frame["gate"]
    else:
        rows, gate = layout.user_rows(frame, n_users), frame[..., layout.GATE]
        active, deadline_s = rows[..., layout.ACTIVE], rows[..., layout.DEADLINE]
    flags = np.append(active, gate)
    idle_has_none = np.all(np.abs(deadline_s[active < 0.5]) <= tolerance)
    return bool(np.all(np.minimum(abs(flags), abs(flags - 1)) <= tolerance) and idle_has_none)


def _prices_are_raw(frame: Array, tolerance: float) -> bool:
    """Whether the gate is a flag, and the expected tasks on time are the tasks times 1 - risk."""
    risk, tasks, promise = (frame[..., k].clip(-2, SUMMARY_LIMIT) + 1 for k in (3, 6, 9))
    expected = 2 * np.log1p(np.maximum(np.expm1(tasks) * (1 - risk / 2), 0))
    fits = (np.abs(expected - promise) <= 20 * tolerance) | (promise > SUMMARY_LIMIT)
    return _whole(frame[..., 2], tolerance) and bool(fits.all())


def _task_is_raw(frame: Array, tolerance: float) -> bool:
    """Whether the gate is a flag, and the tasks that wait are a whole number."""
    waiting = np.expm1(frame[..., WAITING_FACT - FACTS].clip(-2, 5) + 1)
    counted = (np.abs(waiting - np.rint(waiting)) <= tolerance * (waiting + 1)) | (waiting > 400)
    return bool(np.all(np.abs(np.abs(frame[..., -1]) - 1) <= tolerance) and counted.all())


@dataclass(frozen=True)
class InferredSetup:
    """The form of the environment that a model's spaces show."""

    form: FormName = SLOT_FORM
    wrappers: tuple[tuple[str, Callable[[Any], Any]], ...] = ()
    frames: int = 1
    is_raw: Callable[[Any, float], bool] = _flat_is_raw
    """Tests frames for what only unscaled observations of this form have, within a tolerance."""

    def wrap(self, normalise: Any, env: Any) -> Any:
        for _, wrapper in self.wrappers:
            env = wrapper(env)
        return _AsVecEnvs(env, self.frames, normalise) if normalise or self.frames > 1 else env

    def newest(self, stacked: Any) -> Any:
        return each_part(lambda one: one[..., -(one.shape[-1] // self.frames) :], stacked)

    def words(self) -> list[str]:
        names = [name for name, _ in self.wrappers]
        return [*names, f"VecFrameStack({self.frames})"] if self.frames > 1 else names


_SHARED_POLICY = "one policy shared by all users", _PerUser


def _bounds(space: Any, frames: int) -> Any:
    """One frame's (low, high), if the space is VecFrameStack's of that many frames."""
    if isinstance(space, spaces.Dict):
        parts = {key: _bounds(one, frames) for key, one in space.items()}
        if set(parts) != set(_FIELDS) or any(one is None for one in parts.values()):
            return None
        if len({parts[key].shape for key in layout.USER_FIELDS}) > 1:
            return None
        rows = np.stack([parts[key] for key in layout.USER_FIELDS], axis=-1).reshape(2, -1)
        return np.hstack([rows, *(parts[key] for key in layout.SHARED_FIELDS)])
    if not isinstance(space, spaces.Box) or space.low.ndim != 1 or space.low.size % frames:
        return None
    repeats = np.array([space.low, space.high]).reshape(2, -1, frames)
    return repeats[..., 0] if np.all(repeats == repeats[..., :1]) else None


def _users_with(bounds: Array) -> int | None:
    """The number of users, if these are the flat observation's bounds in some scenario."""
    if (n_users := layout.users_in(bounds.shape[1])) is None:
        return None
    ours = layout.observation_space(Scenario(n_users=1))
    low, high = (layout.local_views(one) for one in bounds)
    fixed = [layout.ACTIVE, layout.GAIN, layout.REFERENCE_RISK, layout.SMOOTHED_RISK, layout.GATE]
    same = np.all(low == ours.low) and np.all(high[:, fixed] == ours.high[fixed])
    return n_users if same and np.isfinite(high).all() else None


def _sizes_in_words(sizes: list[int], n_users: int | None = None) -> str:
    n_places, n_variants, n_bandwidth, n_compute = sizes
    words = f"{n_variants} variant(s) and {n_bandwidth} x {n_compute} levels"
    if n_users is None:
        return words
    return f"{n_users} users, {n_places - FIRST_SERVER} server(s), {words}"


def _read_placed_frame(
    name: str, bounds: Array, does: Any, scenario: Scenario
) -> InferredSetup | None:
    """The setup, if these are spaces of an offloading id."""
    if not isinstance(does, spaces.MultiDiscrete) or does.nvec.size % PLACED_ENTRIES:
        return None
    rows, size = does.nvec.reshape(-1, PLACED_ENTRIES), bounds.shape[1]
    n_users, sizes = len(rows), rows[0].tolist()
    ours, n_servers = placed_sizes(scenario, scenario.servers.count), sizes[0] - FIRST_SERVER
    if np.any(rows != sizes) or n_servers < 1:
        return None
    by_task = task_space(max(size - FACTS - OFFLOADING_FACTS, 1), OFFLOADING_FACTS)
    if np.array_equal(bounds, [by_task.low, by_task.high]):
        if sizes[1:] != ours[1:]:
            raise MisfitError(
                f"{name} was built for {_sizes_in_words(sizes)}, but the scenario has "
                f"{_sizes_in_words(ours)}"
            )
        return InferredSetup(OFFLOAD_TASK_FORM, is_raw=_task_is_raw)
    has_offloading = layout.users_in(size) != n_users
    if size < n_users * (layout.ROW + n_servers * has_offloading):
        return None
    alike = Scenario(n_users=n_users, servers={"count": n_servers, "backlog": has_offloading})
    if not (
        np.array_equal(bounds[0], layout.observation_space(alike).low) and np.isfinite(bounds).all()
    ):
        return None
    is_shared = has_offloading and n_users == 1 < scenario.n_users
    if sizes != ours or not (is_shared or n_users == scenario.n_users):
        raise MisfitError(
            f"{name} was built for {_sizes_in_words(sizes, n_users)}, but the scenario has "
            f"{_sizes_in_words(ours, scenario.n_users)}"
        )
    if has_offloading != scenario.has_offloading:
        built_for = "a scenario with offloading" if has_offloading else "the paper's model"
        raise MisfitError(f"{name} was built for {built_for}, whose observation is another")
    wrappers = (_SHARED_POLICY,) if is_shared else ()
    return InferredSetup(OFFLOAD_FORM, wrappers, is_raw=partial(_flat_is_raw, n_users=n_users))


def _read_frame(
    name: str, bounds: Array, sees: Any, does: Any, scenario: Scenario
) -> InferredSetup | None:
    """The setup, if these are spaces of the paper's two ids, or of our wrappers round them."""
    discrete, size = isinstance(does, spaces.Discrete), bounds.shape[1]
    if np.array_equal(bounds, np.repeat([[-1], [SUMMARY_LIMIT]], SUMMARY_SIZE, axis=1)):
        priced = "PriceActions", partial(PriceActions, discrete=discrete)
        return InferredSetup(wrappers=(priced,), is_raw=_prices_are_raw)
    by_task = task_space(max(size - FACTS, 1))
    if np.array_equal(bounds, [by_task.low, by_task.high]):
        pairs = len(scenario.capacity.bandwidth_levels_hz) * len(
            scenario.capacity.compute_levels_hz
        )
        if size - FACTS != pairs:
            raise MisfitError(
                f"{name} was built for {size - FACTS} pairs of levels, but the scenario has {pairs}"
            )
        actions: Any = "box" if isinstance(does, spaces.Box) else "discrete"
        return InferredSetup(FormName(TASKS_ID, actions), is_raw=_task_is_raw)
    if (n_users := _users_with(bounds)) is None:
        return None
    named = isinstance(sees, spaces.Dict)
    if n_users == 1 < scenario.n_users and not named and getattr(does, "shape", ()) == (2,):
        return InferredSetup(wrappers=(_SHARED_POLICY,))
    if n_users != scenario.n_users:
        raise MisfitError(
            f"{name} was built for {n_users} users, but the scenario has {scenario.n_users}"
        )
    return InferredSetup(wrappers=(("NamedObservation", NamedObservation),) if named else ())


def check_form_fits(name: str, form: FormName, scenario: Scenario) -> None:
    try:
        check_expressible(form, scenario)
    except ValueError as error:
        raise MisfitError(f"{name} was built for {form.env_id}. {error}") from None


def read_spaces(
    name: str, model: Any, scenario: Scenario, frames: int | None = None
) -> InferredSetup:
    """`frames` is given where something else than the spaces shows it."""
    sees, does = (getattr(model, f"{one}_space", None) for one in ("observation", "action"))
    reading = None if isinstance(sees, spaces.Space) else InferredSetup(slot_form_for(scenario))
    counts = [frames] if frames else range(1, _MAX_FRAMES + 1)
    for count in [] if reading else counts:
        if (bounds := _bounds(sees, count)) is not None:
            reading = _read_placed_frame(name, bounds, does, scenario)
            reading = reading or _read_frame(name, bounds, sees, does, scenario)
        if reading:
            reading = replace(reading, frames=count)
            break
    if reading is None:
        raise ValueError(
            f"{name} expects the observation {' '.join(str(sees).split()):.70}..., whose shape or "
            f"bounds no form of the environment has, so a wrapper must have changed it; {WAY_OUT}"
        )
    if reading.frames > 1 and reading.is_raw is _prices_are_raw and not frames:
        raise ValueError(
            f"{name} expects {reading.frames} stacked frames of PriceActions, and its bounds do "
            f"not show which wrapper stacked them; {WAY_OUT}"
        )
    check_form_fits(name, reading.form, scenario)
    if isinstance(does, spaces.MultiDiscrete) and not reading.form.with_places:
        reading = replace(reading, wrappers=(*reading.wrappers, ("LevelActions", LevelActions)))
    return reading


def check_action_space(name: str, model: Any, stack: Any) -> None:
    does, takes = getattr(model, "action_space", None), stack.action_space
    if getattr(stack, "rows", 1) > 1:
        takes = stack.get_wrapper_attr("row_action_space")
    if isinstance(does, spaces.Space) and does != takes:
        raise ValueError(
            f"{name} gives the action {does!s:.80}, but here it would need {takes!s:.80}; {WAY_OUT}"
        )
