"""Track where each user may be, from its gains. Its distance sets how far its gain can step."""

import numpy as np

from aegis_gym.scenario import Scenario
from aegis_gym.support.compiling import Array
from aegis_gym.traces.cache import server_positions_m

RINGS = 16
_WANDER = 2.0
"""Users keep their course for many slots, so they spread faster than their steps would."""
_MAX_CORRELATION = 0.999


def _scaled_bessel(x: Array) -> Array:
    """I0(x) exp(-x) within a few per cent, which is enough to weigh rings."""
    return 1 / np.sqrt(1 + x * (2 + 2 * np.pi * x) / (1 + x))


class DistanceFilter:
    """A hidden Markov model over rings round a server. A belief has a probability for each."""

    def __init__(self, scenario: Scenario) -> None:
        mobility, channel = scenario.mobility, scenario.channel
        self.correlation = min(channel.fading_correlation, _MAX_CORRELATION)
        # Waypoints make the middle of the cell more crowded than its edge.
        farthest_m = mobility.radius_m + np.abs(server_positions_m(scenario)).max()
        nearest = max(mobility.min_distance_m / farthest_m, 0.04)
        edges = np.linspace(min(nearest, 0.98) ** 0.4, 1.01, RINGS + 1) ** 2.5
        middle, width = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        self._prior = width * middle * (1.15 - middle**2)
        self._prior /= self._prior.sum()
        distance_m = middle * farthest_m
        self.path_gain = channel.reference_gain * distance_m**-channel.path_loss_exponent
        step_m = np.mean(mobility.speed_m_per_s) * scenario.slot_s
        self._drift = np.minimum(channel.path_loss_exponent * step_m / (3 * distance_m), 0.5) ** 2
        pace = (_WANDER * step_m / np.diff(distance_m)) ** 2 / 2 + 0.002
        flow = np.minimum(pace, 0.45) * np.minimum(self._prior[1:], self._prior[:-1])
        self._moves = (np.diag(flow, 1) + np.diag(flow, -1)) / self._prior[:, None]
        self._moves += np.diag(1 - self._moves.sum(axis=1))

    def _variances(self, amplitude: Array, stress: Array) -> Array:
        """Of each part of the next complex amplitude, in each ring."""
        fading = stress[..., None] * self.path_gain * (1 - self.correlation**2) / 2
        return fading + amplitude[..., None] ** 2 * self._drift + 1e-300

    def updated(
        self, belief: Array, before: Array, now: Array, stress: Array, begun: Array
    ) -> Array:
        """The belief for the next slot, after amplitudes stepped from `before` to `now`. `stress`
        is the factor on gains. Where a link has not `begun`, `now` is all that is known."""
        begun, first = begun[..., None], stress[..., None] * self.path_gain / 2 + 1e-300
        variance = np.where(begun, self._variances(before, stress), first)
        centre, now = begun * self.correlation * before[..., None], now[..., None]
        surprise = (now - centre) ** 2 / (2 * variance)
        likelihood = np.exp(surprise.min(axis=-1, keepdims=True) - surprise) / variance
        likelihood *= _scaled_bessel(np.minimum(now * centre / variance, 1e100))
        likelihood /= likelihood.max(axis=-1, keepdims=True)
        belief = np.where(begun, belief, self._prior) * (likelihood + 1e-4)
        return (belief / belief.sum(axis=-1, keepdims=True)) @ self._moves

    def spread(self, belief: Array, amplitude: Array, stress: Array) -> Array:
        """The Rician spread of the next amplitude."""
        return np.exp((belief * np.log(self._variances(amplitude, stress))).sum(axis=-1) / 2)
