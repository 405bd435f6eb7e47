"""The PettingZoo form."""

import warnings

import numpy as np
import pytest
import reference
from helpers import play

from aegis_gym import decode_observation
from aegis_gym.multiagent import parallel_env


@pytest.mark.parametrize("reward", ["team", "own", "marginal"])
def test_pettingzoos_own_tests(reward):
    from pettingzoo.test import parallel_api_test, parallel_seed_test

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        parallel_api_test(parallel_env(n_users=4, n_slots=20, reward=reward), num_cycles=50)
        parallel_seed_test(lambda: parallel_env(n_users=4, n_slots=20, reward=reward))


@pytest.mark.parametrize("reward", ["team", "own", "marginal"])
def test_the_game_is_the_single_environments_episode(reward):
    single, steps = play("aegis", seed=3, n_users=8, n_slots=12)
    game, scenario = parallel_env(n_users=8, n_slots=12, reward=reward), single.unwrapped.scenario
    views, _ = game.reset(seed=3)
    for observation, action, team, info in steps:
        assert np.array_equal(game.state(), observation)
        assert views["user_2"].tolist() == [*observation[18:27], *observation[-3:]]
        views, rewards, _, ended, infos = game.step(
            dict(zip(game.agents, action.reshape(8, 2), strict=True))
        )
        seen = decode_observation(observation, scenario)
        terms, pairs = (
            reference.potential_terms(scenario, seen),
            zip(info["bandwidth_hz"], info["compute_hz"], strict=True),
        )
        expected = {
            "team": [team] * 8,
            "own": seen.weight * info["on_time"],
            "marginal": [terms[i][pair] if i in terms else 0 for i, pair in enumerate(pairs)],
        }
        assert list(rewards.values()) == pytest.approx(expected[reward], abs=1e-5)
    assert all(ended.values())
    assert not game.agents
    assert infos["user_0"]["metrics"]["return"] == info["metrics"]["return"]


def test_the_game_needs_every_agents_action():
    game = parallel_env(n_users=2)
    game.reset(seed=0)
    with pytest.raises(ValueError, match="user_1"):
        game.step({"user_0": np.zeros(2)})
