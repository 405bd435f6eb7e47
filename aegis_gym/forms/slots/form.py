"""The spaces and the actions of AegisEdge-v0 and AegisOffload-v0."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete

from aegis_gym.encoding import observations as layout
from aegis_gym.encoding.actions import BoxActions, PlacedActions, variants_and_levels
from aegis_gym.episodes import Episodes
from aegis_gym.forms.base import DELAY_KEYS, OFFLOADING_KEYS, Form, Size
from aegis_gym.forms.slots.stepper import SlotStepper
from aegis_gym.model.constants import FIRST_SERVER
from aegis_gym.scenario import Scenario
from aegis_gym.scenario.presets import OFFLOAD_PRESET
from aegis_gym.support.compiling import Array

_KEYS = ("bandwidth_hz", "compute_hz", "on_time", "risk", "budget", "cost", "repairs", *DELAY_KEYS)


class SlotForm(Form):
    takes_slot_actions = True

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.actions = self.slot_actions(scenario)
        self.observation_space = layout.observation_space(scenario)
        self.action_space = self.actions.space()

    @staticmethod
    def is_raw(frames: Array, size: Size, tolerance: float) -> bool:
        """Whether the flags are 0 or 1, and idle users have no deadline."""
        users = layout.users_of(frames, size.n_users or 0)
        flags = np.append(users.active, frames[..., layout.GATE])
        idle_has_none = np.all(np.abs(users.deadline_s[users.active < 0.5]) <= tolerance)
        return bool(np.all(np.minimum(abs(flags), abs(flags - 1)) <= tolerance) and idle_has_none)

    def beyond(self, space: Box) -> list[str]:
        over = layout.Fields(self.observation_space.high > space.high, self.scenario)
        load = "the highest load (load.range_cycles, stress.load_factor, capacity.compute_hz)"
        bounded = {
            "tasks.data_bits": over.users.data,
            "tasks.cycles": over.users.cycles,
            "tasks.deadline_s": over.users.deadline_s,
            "tasks.weights": over.users.weight,
            "budget.maximum": over.users.budget,
            "n_slots": over.users.streak,
            load: over.shared.queue_s,
            "device.compute_hz": over.devices,
            "slot_s": over.backlogs_s,
        }
        return [name for name, is_over in bounded.items() if is_over.any()]


def _fixed(high: Array, scenario: Scenario) -> Array:
    """The upper bounds that are the same in every scenario."""
    fields = layout.Fields(high, scenario)
    users = fields.users
    shared = fields.shared
    return np.hstack(
        [users.active, users.gain, users.reference_risk, shared.smoothed_risk, shared.gate]
    )


class EdgeSlots(SlotForm):
    env_id = "AegisEdge-v0"
    other_problem = "AegisOffload-v0"
    info_keys = _KEYS
    takes_shares = True

    def stepper(self, episodes: Episodes) -> SlotStepper:
        return SlotStepper(episodes, self.info_keys, self.actions.decode)

    @classmethod
    def size_in(cls, scenario: Scenario) -> Size:
        return Size(scenario.n_users)

    @classmethod
    def size_with(cls, bounds: Array, action_space: Any) -> Size | None:
        """It leaves the action aside, since our wrappers change that."""
        if (n_users := layout.users_in(bounds.shape[1])) is None:
            return None
        alike = Scenario(n_users=n_users)
        ours = layout.observation_space(alike)
        has_our_lows = np.array_equal(bounds[0], ours.low)
        has_our_highs = np.array_equal(_fixed(bounds[1], alike), _fixed(ours.high, alike))
        is_ours = has_our_lows and has_our_highs and np.isfinite(bounds).all()
        return Size(n_users) if is_ours else None


class OffloadSlots(SlotForm):
    env_id = "AegisOffload-v0"
    other_problem = EdgeSlots.env_id
    info_keys = _KEYS + OFFLOADING_KEYS
    preset = OFFLOAD_PRESET
    slot_actions = PlacedActions

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._papers_actions = None if scenario.has_offloading else BoxActions(scenario)

    @staticmethod
    def _size(n_users: int, sizes: Any, has_offloading: bool) -> Size:
        model = "" if has_offloading else ", in the paper's model"
        servers = f"{sizes[0] - FIRST_SERVER} server(s)"
        return Size(n_users, f"{servers}, {variants_and_levels(sizes)}{model}")

    @classmethod
    def size_in(cls, scenario: Scenario) -> Size:
        return cls._size(scenario.n_users, PlacedActions(scenario).sizes, scenario.has_offloading)

    @classmethod
    def size_with(cls, bounds: Array, action_space: Any) -> Size | None:
        if not isinstance(action_space, MultiDiscrete) or action_space.nvec.size % 4:
            return None
        rows = action_space.nvec.reshape(-1, PlacedActions.n_entries)
        n_entries = bounds.shape[1]
        n_users = len(rows)
        n_servers = int(rows[0, 0]) - FIRST_SERVER
        has_offloading = layout.users_in(n_entries) != n_users
        has_room = n_entries >= n_users * (layout.ROW + n_servers * has_offloading)
        if np.any(rows != rows[0]) or n_servers < 1 or not has_room:
            return None
        alike = Scenario(n_users=n_users, servers={"count": n_servers, "backlog": has_offloading})
        is_ours = np.array_equal(bounds[0], layout.observation_space(alike).low)
        is_ours = is_ours and bool(np.isfinite(bounds).all())
        return cls._size(n_users, rows[0], has_offloading) if is_ours else None

    def stepper(self, episodes: Episodes) -> SlotStepper:
        return SlotStepper(episodes, self.info_keys, self._decode)

    def _decode(self, action: Any, leading: tuple[int, ...]) -> Array:
        # A promise: `options` knows only the scenario, so without offloading it gives the paper's
        # action. This is the one place where an action's length tells its format.
        if self._papers_actions and np.shape(action) == (*leading, 2 * self.scenario.n_users):
            return self._papers_actions.decode(action, leading)
        return self.actions.decode(action, leading)
