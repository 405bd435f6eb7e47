"""The agent sees the smoothed risk and the gate. Each task asks for its safest option, if that
option's risk is at most the agent's threshold."""

import numpy as np
from gymnasium.spaces import Box

from aegis_gym.encoding.checks import real_numbers, require_finite
from aegis_gym.encoding.observations import GATE, SMOOTHED_RISK
from aegis_gym.encoding.options import OptionSet
from aegis_gym.encoding.table import OptionTable
from aegis_gym.forms.base import Form, Size
from aegis_gym.forms.stepper import WholeSlotStepper


class ThresholdStepper(WholeSlotStepper):
    def __init__(self, episodes, info_keys):
        super().__init__(episodes, info_keys)
        self._options = OptionSet(episodes.scenario)

    def show(self, observations):
        self._seen = observations
        return observations[:, [SMOOTHED_RISK, GATE]]

    def decode(self, actions, leading):
        thresholds = require_finite(real_numbers(actions, (*leading, 1), "a threshold"))
        risks = OptionTable(self._options, self._seen).risk[..., 1:]
        asks = risks.min(axis=-1) <= thresholds.reshape(-1, 1)
        return self._options.requests[asks * (1 + risks.argmin(axis=-1))]


class Threshold(Form):
    env_id = "AegisThreshold-v0"
    info_keys = ("cost", "repairs", "on_time")

    def __init__(self, scenario):
        super().__init__(scenario)
        self.observation_space = Box(0, 1, (2,))
        self.action_space = Box(0, 1, (1,))

    @classmethod
    def check(cls, scenario):
        """It can express every scenario."""

    def stepper(self, episodes):
        return ThresholdStepper(episodes, self.info_keys)

    @classmethod
    def size_in(cls, scenario):
        return Size(None, "one threshold")

    @classmethod
    def size_with(cls, bounds, action_space):
        is_ours = np.array_equal(bounds, [[0, 0], [1, 1]]) and action_space == Box(0, 1, (1,))
        return Size(None, "one threshold") if is_ours else None

    @staticmethod
    def is_raw(frames, size, tolerance):
        gates = frames[..., 1]
        return bool(np.all(np.minimum(abs(gates), abs(gates - 1)) <= tolerance))
