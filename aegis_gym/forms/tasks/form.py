"""The spaces, the actions and the masks of AegisEdgeTasks-v0 and AegisOffloadTasks-v0."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from aegis_gym.encoding.actions import BoxActions, PlacedActions, variants_and_levels
from aegis_gym.encoding.checks import checked_choice
from aegis_gym.encoding.marks import CLOSED, SHOWN_SERVERS
from aegis_gym.encoding.options import OptionArrays, OptionSet
from aegis_gym.episodes import Episodes
from aegis_gym.forms.base import DELAY_KEYS, OFFLOADING_KEYS, Form, Size
from aegis_gym.forms.tasks import facts
from aegis_gym.forms.tasks.describing import PAIRS_AT_OTHER_SERVERS, mark_all_options
from aegis_gym.forms.tasks.measured import MeasuredTaskStepper
from aegis_gym.forms.tasks.queue import Queue, blank_queue, ranks_to_servers
from aegis_gym.forms.tasks.stepper import TaskStepper
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, REJECTED
from aegis_gym.model.requests import BANDWIDTH_HZ, COMPUTE_HZ, PLACE
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.presets import OFFLOAD_PRESET
from aegis_gym.support.compiling import Array, FixedTypes, packed, unpacked

_KEYS = ("slot", "user", "bandwidth_hz", "compute_hz", "on_time", "cost", "repairs", *DELAY_KEYS)


def _task_space(n_marks: int, n_facts: int) -> Box:
    high = np.array([1.0] * n_marks + [facts.LIMIT] * n_facts, np.float32)
    facts.facts_in(high)[1].gate[...] = 1
    return Box(-high, high)


def _safest(options: OptionSet, whole_server: bool) -> OptionArrays:
    """Options among which every task finds its lowest risk, the likeliest first."""
    arrays = unpacked(options.arrays)
    constants = options.constants
    keep = (arrays.place != REJECTED) & (options.shares <= 1).all(axis=1)
    keep[options.missing] = False
    if not (constants.own_rate or constants.own_risk):  # More of either resource lowers the risk.
        for amounts in (arrays.bandwidth_hz, arrays.compute_hz):
            most = np.zeros(FIRST_SERVER + constants.n_servers)
            np.maximum.at(most, arrays.place[keep], amounts[keep])
            keep &= amounts == most[arrays.place]
    rows = np.flatnonzero(keep)[::-1]
    safest = OptionArrays(*(array[rows] for array in arrays))
    if not whole_server:
        return safest
    whole = OptionArrays(
        place=np.array([FIRST_SERVER]),
        variant=np.array([0]),
        server=np.array([0]),
        bandwidth_hz=constants.server_bandwidth_hz,
        compute_hz=constants.server_compute_hz,
        accuracy=constants.accuracy,
    )
    return OptionArrays(*map(np.append, whole, safest))


class TaskForm(Form):
    steps_by_task = True
    has_masks = True
    n_shown: ClassVar[int] = 1
    n_facts: ClassVar[int] = facts.N_FACTS

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.options = options = OptionSet(scenario)
        self.safest = packed(_safest(options, self.takes_shares and options.constants.continuous))
        self._at_a_server = options.n_variants * math.prod(options.levels)
        self.observation_space = _task_space(self._n_marks(), self.n_facts)
        self.observation_size = self.observation_space.shape[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.scenario,)

    def _n_marks(self) -> int:
        return self._at_a_server

    @classmethod
    def _has_bounds(cls, bounds: Array) -> bool:
        ours = _task_space(max(bounds.shape[1] - cls.n_facts, 1), cls.n_facts)
        return np.array_equal(bounds, [ours.low, ours.high])

    @staticmethod
    def is_raw(frames: Array, size: Size, tolerance: float) -> bool:
        """Whether the gate is a flag, and the tasks that wait are a whole number."""
        _, slot = facts.facts_in(frames)
        waiting = np.expm1(slot.log_waiting.clip(-2, facts.LIMIT) + 1)
        is_whole = np.abs(waiting - np.rint(waiting)) <= tolerance * (waiting + 1)
        is_flag = np.abs(np.abs(slot.gate) - 1) <= tolerance
        return bool(np.all(is_flag & (is_whole | (waiting > 400))))  # More were clipped.

    def blank_queue(self, num_envs: int) -> Queue:
        constants = self.options.constants
        return packed(blank_queue(num_envs, constants, self.n_shown, self._at_a_server))

    def stepper(self, episodes: Episodes) -> TaskStepper:
        kind = MeasuredTaskStepper if episodes.is_measured else TaskStepper
        return kind(episodes, self.info_keys, self)

    @abstractmethod
    def requests(self, actions: Any, leading: tuple[int, ...], queue: Queue) -> Array:
        """`Stepper.decode`, for the next task of each environment's queue."""

    @abstractmethod
    def encode(self, requests: Array, shown: Array) -> Array:
        """An action for each of a slot's requests. A server that is not among the task's `shown`
        ones becomes a rejection."""

    def masks(self, views: Array, seen: Array, queue: Queue) -> Array:
        """Which actions are open, for the next tasks' `views` in the slots that are `seen`. A
        rejection always is."""
        raise ValueError('action masks need actions="discrete"')


class _EdgeTasks(TaskForm):
    env_id = "AegisEdgeTasks-v0"
    other_problem = "AegisOffloadTasks-v0"
    info_keys = (*_KEYS, "skipped")

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._box = BoxActions(scenario, n_users=1)

    @classmethod
    def size_in(cls, scenario: Scenario) -> Size:
        capacity = scenario.capacity
        pairs = len(capacity.bandwidth_levels_hz) * len(capacity.compute_levels_hz)
        return Size(None, f"{pairs} pairs of levels")

    @classmethod
    def size_with(cls, bounds: Array, action_space: Any) -> Size | None:
        is_ours = cls._has_bounds(bounds) and isinstance(action_space, Box) == cls.takes_shares
        return Size(None, f"{bounds.shape[1] - cls.n_facts} pairs of levels") if is_ours else None

    def under(self, scenario: Scenario) -> Form:
        """The same number of pairs is not enough, since each action would get another meaning."""
        old = PlacedActions(self.scenario).sizes
        new = PlacedActions(scenario).sizes
        if not scenario.has_offloading and not np.array_equal(old, new):
            raise ValueError(
                f"the new scenario has {variants_and_levels(new)}, which would change the spaces "
                f"of this environment of {variants_and_levels(old)}"
            )
        return super().under(scenario)


class DiscreteTasks(_EdgeTasks):
    keywords = {"actions": "discrete"}  # noqa: RUF012

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.action_space = Discrete(self.options.count)
        # With continuous shares, a level above the whole capacity asks for the whole capacity.
        exact = self._box.encode(self.options.requests[:, None], exactly=True)
        self._requests = self._box.decode(exact, (len(exact),)).copy()

    def requests(self, actions: Any, leading: tuple[int, ...], queue: Queue) -> Array:
        table = self._requests
        if not leading and type(actions) in (int, np.int64) and 0 <= actions < len(table):
            return table[actions : actions + 1]
        return table[checked_choice(actions, leading, len(table)).reshape(-1)]

    def encode(self, requests: Array, shown: Array) -> Array:
        constants = self.options.constants
        bandwidth = np.abs(requests[:, [BANDWIDTH_HZ]] - constants.bandwidth_levels_hz).argmin(1)
        compute = np.abs(requests[:, [COMPUTE_HZ]] - constants.compute_levels_hz).argmin(1)
        choices = 1 + bandwidth * self.options.levels[1] + compute
        return np.where(requests[:, PLACE] == REJECTED, 0, choices)

    def masks(self, views: Array, seen: Array, queue: Queue) -> Array:
        pairs = views[:, : self._at_a_server] > CLOSED
        return np.concatenate([np.ones_like(pairs[:, :1]), pairs], axis=1)


class BoxTasks(_EdgeTasks):
    keywords = {"actions": "box"}  # noqa: RUF012
    takes_shares = True

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.action_space = self._box.space()

    def requests(self, actions: Any, leading: tuple[int, ...], queue: Queue) -> Array:
        return self._box.decode(actions, leading)

    def encode(self, requests: Array, shown: Array) -> Array:
        exact = self._box.encode(requests[:, None], exactly=True)
        rounded = exact.astype(np.float32)
        if self.options.constants.continuous:  # If it rounded up, the last share would not fit.
            return np.where(rounded > exact + 1e-12, np.nextafter(rounded, np.float32(-1)), rounded)
        return rounded


class OffloadTasks(TaskForm):
    """An action counts the servers in the order in which its task is shown them."""

    env_id = "AegisOffloadTasks-v0"
    other_problem = _EdgeTasks.env_id
    info_keys = (*_KEYS, *OFFLOADING_KEYS, "skipped")
    preset = OFFLOAD_PRESET
    slot_actions = PlacedActions
    n_shown = SHOWN_SERVERS
    n_facts = facts.N_OFFLOADING_FACTS + facts.N_FACTS

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._placed = PlacedActions(scenario, n_users=1, n_servers=SHOWN_SERVERS)
        self.action_space = self._placed.space()
        self._ranks_to_servers = FixedTypes(ranks_to_servers)

    def _n_marks(self) -> int:
        at_other_servers = (SHOWN_SERVERS - 1) * PAIRS_AT_OTHER_SERVERS
        return self.options.n_variants * (1 + at_other_servers) + self._at_a_server

    @classmethod
    def size_in(cls, scenario: Scenario) -> Size:
        return Size(None, variants_and_levels(PlacedActions(scenario).sizes))

    @classmethod
    def size_with(cls, bounds: Array, action_space: Any) -> Size | None:
        is_placed = isinstance(action_space, MultiDiscrete) and action_space.shape == (4,)
        is_ours = is_placed and cls._has_bounds(bounds)
        return Size(None, variants_and_levels(action_space.nvec)) if is_ours else None

    def requests(self, actions: Any, leading: tuple[int, ...], queue: Queue) -> Array:
        requests = self._placed.decode(actions, leading)
        self._ranks_to_servers(queue, requests)
        return requests

    def encode(self, requests: Array, shown: Array) -> Array:
        actions = self._placed.encode(requests[:, None])
        place = requests[:, PLACE]
        is_there = shown == place[:, None] - FIRST_SERVER
        ranked = np.where(is_there.any(axis=1), FIRST_SERVER + is_there.argmax(axis=1), REJECTED)
        actions[:, 0] = np.where(place < FIRST_SERVER, place, ranked)
        return actions

    def all_marks(self, seen: Array, queue: Queue) -> Array:
        """The next task's mark for every option, as (environments, places, options of a place)."""
        shape = len(seen), FIRST_SERVER + SHOWN_SERVERS, self._at_a_server
        marks = np.full(shape, CLOSED, np.float32)
        mark_all_options(self.options.constants, seen, queue, marks)
        return marks

    def masks(self, views: Array, seen: Array, queue: Queue) -> Array:
        """For each of the four entries in turn, the values that any open option has. An entry
        that no open option uses may take any value."""
        _, n_variants, *levels = self._placed.sizes
        is_open: Any = self.all_marks(seen, queue) > CLOSED
        places = is_open.any(axis=2)
        places[:, REJECTED] = True
        at_servers = is_open[:, FIRST_SERVER:].any(axis=1).reshape(-1, n_variants, *levels)
        others = (
            at_servers.any(axis=(2, 3)) | is_open[:, DEVICE, :n_variants],
            at_servers.any(axis=(1, 3)),
            at_servers.any(axis=(1, 2)),
        )
        return np.hstack([places, *(used | ~used.any(axis=1, keepdims=True) for used in others)])
