"""The filters of `lookahead` against Bayes' rule."""

import itertools

import numpy as np
import pytest
from scipy import stats

from aegis_agents.schedulers.lookahead.distance_filter import RINGS, DistanceFilter
from aegis_agents.schedulers.lookahead.probabilities import filter_load
from aegis_gym import Scenario
from aegis_gym.world.processes import LoadProcess


def test_the_load_filter_gives_the_posterior_over_all_paths():
    process = LoadProcess(10.0, 20.0, (0.0, 100.0), 0.6, 3.0, low_to_high=0.1, high_to_low=0.3)
    loads, moves = [11.0, 13.5, 17.0, 14.0], np.array([[0.9, 0.1], [0.3, 0.7]])
    weights = np.zeros(2)
    for path in itertools.product((0, 1), repeat=4):
        means = 0.6 * np.array(loads[:-1]) + 0.4 * (10 + 10 * np.array(path[:-1]))
        prior = (0.75, 0.25)[path[0]] * moves[path[:-1], path[1:]].prod()
        weights[path[-1]] += prior * stats.norm.pdf(loads[1:], means, 3).prod()
    high = 0.25
    for before, now in itertools.pairwise(loads):
        high, _likelihood = filter_load(process, high, before, now)
    assert high == pytest.approx(weights[1] / weights.sum(), rel=1e-6)


@pytest.mark.parametrize("ring", [4, 9, 14])
def test_the_distance_filter_gives_the_posterior_of_rayleigh_fading(ring):
    scenario = Scenario(mobility={"speed_m_per_s": (0, 0)}, channel={"fading_correlation": 0.8})
    rings, one = DistanceFilter(scenario), np.ones(1)
    amplitudes = np.sqrt(rings.path_gain[ring]) * np.array([0.9, 1.3, 0.7, 1.0, 0.5])
    exact = rings._prior * stats.rayleigh.pdf(amplitudes[0], scale=np.sqrt(rings.path_gain / 2))
    belief = rings.updated(np.zeros((1, RINGS)), amplitudes[:1], amplitudes[:1], one, one < 0)
    spread = np.sqrt(rings.path_gain * (1 - 0.8**2) / 2)
    for before, now in itertools.pairwise(amplitudes):
        exact *= stats.rice.pdf(now, 0.8 * before / spread, scale=spread)
        belief = rings.updated(belief, before * one, now * one, one, one > 0)
    # The filter has an approximate Bessel function, and lets users wander a little.
    assert np.abs(belief[0] - exact / exact.sum()).sum() / 2 < 0.05
    assert abs(belief.argmax() - ring) <= 1
