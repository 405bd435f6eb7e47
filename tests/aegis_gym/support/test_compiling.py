"""The tricks for speed change no result, and each has a fallback."""

import numpy as np
import pytest
from helpers import SMALL, make, python, random_actions, rollout

from aegis_gym.support.compiling import FixedTypes, kernel

WITHOUT_INTERNALS = f"""
import sys
for name in ("cache", "elementary", "machine", "packing", "pipeline", "random"):
    sys.modules["aegis_gym.support.compiling.internals." + name] = None
import gymnasium as gym, numpy as np, aegis_gym
reward = {{"function": lambda t: t.on_time - t.risk}}
env = gym.make("AegisEdge-v0", scenario={SMALL}, reward=reward)
env.reset(seed=0)
draws = np.random.default_rng(0)
print(sum(env.step(draws.uniform(-1, 1, 8))[1] for _ in range(12)))
"""


@pytest.mark.slow
def test_an_episode_is_the_same_without_numbas_internals():
    done = python("-c", WITHOUT_INTERNALS)
    env = make(scenario=SMALL, reward={"function": lambda t: t.on_time - t.risk})
    expected = sum(step[2] for step in rollout(env, random_actions(env))[0])
    assert float(done.stdout) == pytest.approx(expected)
    assert "aegis-gym is slower with numba" in done.stderr


def test_the_tests_notice_an_argument_of_another_type():
    @kernel
    def first(values):
        return values[0][0]

    fixed = FixedTypes(first)
    assert [fixed((np.ones(size),)) for size in (2, 3, 4)] == [1, 1, 1]
    strided = np.ones(4)[::2]
    read_only = np.frombuffer(bytes(16))
    for values in (np.ones(2, np.float32), np.ones((2, 2)), strided, read_only):
        with pytest.raises(TypeError, match=r"got .*, and not"):
            fixed((values,))


def test_compiling_is_announced_once_and_a_warm_start_is_silent(tmp_path):
    code = "from aegis_gym.model import equations as e; e.is_on_time(1., 2.); e.is_on_time(1, 2)"
    runs = [python("-c", code, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    assert [run.stderr.count("is compiling") for run in runs] == [1, 0]
