"""Text, frames, video and the window."""

import copy
import sys

import gymnasium as gym
import numpy as np
import pytest
from helpers import acting, make, random_actions, rollout

from aegis_agents import make_policy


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
