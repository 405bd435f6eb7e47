"""Wrappers, the multi-agent form and rendering."""

import copy
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
import reference
from gymnasium.utils.env_checker import check_env
from helpers import acting, make, play, random_actions, rollout

from aegis_agents import PriceActions, make_policy
from aegis_gym import decode_observation
from aegis_gym.multiagent import parallel_env
from aegis_gym.wrappers import LevelActions, NamedObservation

WRAPPERS = [
    NamedObservation,
    LevelActions,
    lambda env: LevelActions(NamedObservation(env)),
    PriceActions,
    lambda env: PriceActions(env, discrete=True),
]


@pytest.mark.filterwarnings("ignore:.*is different from the unwrapped version")
@pytest.mark.parametrize("wrap", WRAPPERS)
def test_wrappers_pass_the_checker_and_stay_in_their_spaces(wrap):
    env = wrap(make(n_users=5))
    check_env(env, skip_render_check=True)
    steps, last = rollout(copy.deepcopy(env), lambda _: env.action_space.sample())
    assert all(seen in env.observation_space for seen in (last, *(step[0] for step in steps)))


def test_named_observations_hold_the_flat_ones_fields():
    named, flat = NamedObservation(make()).reset(seed=0)[0], make().reset(seed=0)[0]
    seen = decode_observation(flat, make().unwrapped.scenario)
    assert named.keys() == vars(seen).keys()
    assert np.array_equal(named["deadline_s"], seen.deadline_s)
    assert named["smoothed_risk"].tolist() == [seen.smoothed_risk]


def test_masks_open_exactly_the_choices_that_the_budget_allows():
    env, rng = LevelActions(make(n_users=4, budget={"kappa_rec": 0})), np.random.default_rng(0)
    scenario, closed = env.unwrapped.scenario, 0
    observation, _ = env.reset(seed=0)
    for _ in range(40):
        seen, masks = decode_observation(observation, scenario), env.action_masks().reshape(4, 37)
        choices = [rng.choice(np.flatnonzero(mask)) for mask in masks]
        observation, _, _, _, info = env.step(np.array(choices))
        assert info["repairs"] == 0
        for user in np.flatnonzero(seen.active):
            options = reference.candidates(scenario, seen, user)
            assert masks[user].tolist() == [True] + [
                r <= seen.budget[user] for _, r in options.values()
            ]
            assert (info["bandwidth_hz"][user], info["compute_hz"][user]) == [(0, 0), *options][
                choices[user]
            ]
            closed += (~masks[user]).sum()
        assert not masks[~seen.active, 1:].any()
    assert closed > 100
    with pytest.raises(ValueError, match="whole numbers from 0 to 36"):
        env.step([0, 0, -1, 0])


@pytest.mark.parametrize(("discrete", "zero"), [(False, np.zeros(3)), (True, 0)])
def test_the_zero_price_action_is_aegis(discrete, zero):
    priced, _ = rollout(PriceActions(make(), discrete), lambda _: zero)
    assert [repr(step[3]) for step in priced] == [repr(step[3]) for step in play("aegis")[1]]


def test_a_price_action_scales_the_three_prices_at_any_population():
    env = PriceActions(make(n_users=70))
    priced, _ = rollout(env, lambda _: [1, -1, 1 / 3])
    prices = {"alpha_per_mhz": 0.32, "beta_per_ghz": 0.015 / 8, "gamma": 0.5}
    assert [step[2] for step in priced] == [
        step[2] for step in play("aegis", n_users=70, scheduler=prices)[1]
    ]
    assert env.observation_space == PriceActions(make(n_users=3)).observation_space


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


def test_text_frames_show_the_slot():
    env = make(n_users=70, n_slots=70, render_mode="ansi")
    info = rollout(env, acting(make_policy("aegis", env)))[0][-1][3]
    text = env.render()
    assert "slot 70 of 70" in text
    assert "STRESS" in text
    assert f"# on time {info['on_time'].sum()}" in text
    assert max(map(len, text.splitlines())) <= 80


def test_frames_change_and_mark_stress_with_any_channel():
    gains = {"process": lambda rng, scenario: np.full((181, 100), 1e-10)}
    for kwargs, marked in (({"channel": gains}, True), ({"scenario": "no-stress"}, False)):
        env = make(n_users=100, render_mode="rgb_array", **kwargs)
        env.reset(seed=0)
        first = env.render()
        env.step(np.zeros(200))
        assert (first.shape, first.dtype) == ((480, 960, 3), np.uint8)
        assert not np.array_equal(first, env.render())
        assert (np.all(first == (0xF6, 0xDD, 0xCC), axis=2).sum() > 5000) == marked


def test_the_vector_environment_renders_each_episode():
    envs = gym.make_vec("AegisEdge-v0", 2, render_mode="ansi")
    single = make(render_mode="ansi")
    envs.reset(seed=0)
    single.reset(seed=1)
    envs.step(np.zeros((2, 80)))
    single.step(np.zeros(80))
    assert envs.render()[0] != envs.render()[1] == single.render()


def test_record_video(tmp_path):
    env = gym.wrappers.RecordVideo(make(n_slots=4, render_mode="rgb_array"), str(tmp_path / "v"))
    rollout(env, random_actions(env))
    env.close()
    (video,) = (tmp_path / "v").glob("*.mp4")
    assert video.stat().st_size > 5000


def test_the_window_shows_the_frame_and_survives_a_copy():
    import pygame

    env, drawn = make(render_mode="human"), make(render_mode="rgb_array")
    env.reset(seed=0)
    drawn.reset(seed=0)
    shown = pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1)
    assert np.array_equal(shown, drawn.render())
    assert copy.deepcopy(env).step(np.zeros(80))[1] == env.step(np.zeros(80))[1]
    env.close()


def test_a_missing_extra_gives_the_line_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pygame", None)
    with pytest.raises(ModuleNotFoundError, match=r'pip install "\.\[render\]"'):
        make(render_mode="human").reset()
