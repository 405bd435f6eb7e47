"""Small tools that several test files share."""

import os
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
from hypothesis import strategies as st

from aegis_agents import env_kwargs, make_policy
from aegis_agents.catalogue import default_policies
from aegis_gym import Scenario

ROOT = Path(__file__).parent.parent
SHARED_TRACES = ROOT.parent / "shared" / "traces"
TRAINING_SEED = 1_000_000
DEFAULT_POLICIES = default_policies()
SMALL = {"n_users": 4, "n_slots": 12, "stress": {"start_slot": 5, "duration_slots": 4}}


def make(**kwargs):
    return gym.make("AegisEdge-v0", **kwargs)


def make_tasks(**kwargs):
    return gym.make("AegisEdgeTasks-v0", **kwargs)


def make_offload(**kwargs):
    return gym.make("AegisOffload-v0", **kwargs)


def small_offload(**changes):
    """The preset, brief and crowded, with stress and an outage."""
    periods = {"start_slot": 5, "duration_slots": 4}
    capacity = {"bandwidth_hz": 8e6, "compute_hz": 25e9}
    base = {"n_users": 9, "n_slots": 14, "stress": periods, "outage": periods, "capacity": capacity}
    return Scenario(preset="offload", **base).replace(**changes)


def rollout(env, act, seed=0):
    """Each step's (observation before, action, reward, info), and the last observation."""
    observation, _ = env.reset(seed=seed)
    steps, truncated = [], False
    while not truncated:
        action = act(observation)
        after, reward, terminated, truncated, info = env.step(action)
        assert not terminated
        steps.append((observation, action, reward, info))
        observation = after
    return steps, observation


def metrics_of(env, act, seed=0):
    return rollout(env, act, seed)[0][-1][3]["metrics"]


def random_actions(env, seed=0, reach=1.0):
    rng = np.random.default_rng(seed)
    return lambda _: rng.uniform(-reach, reach, env.action_space.shape)


def acting(policy):
    state = None

    def act(observation):
        nonlocal state
        action, state = policy.predict(observation, state)
        return action

    return act


def play(name, seed=0, scenario=None, **kwargs):
    """A built-in policy under its own rules: the environment and the steps."""
    env = make(scenario=scenario, **env_kwargs(name) | kwargs)
    return env, rollout(env, acting(make_policy(name, env)), seed)[0]


def python(*arguments, cwd=ROOT, check=True, **variables):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | variables,
        capture_output=True,
        encoding=variables.get("PYTHONIOENCODING", "utf-8"),
        timeout=280,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def skip_rendering(monkeypatch):
    def save(figure, target, **_options):
        target.write(b"figure") if hasattr(target, "write") else Path(target).write_bytes(b"figure")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", save)
    monkeypatch.setattr("aegis_agents.report.page.settle", lambda figure: None)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


@st.composite
def scenarios(draw, max_users=12):
    n_users = draw(st.integers(1, max_users))

    def per_user(low, high):
        one = st.floats(low, high)
        return draw(one | st.lists(one, min_size=n_users, max_size=n_users))

    def levels(unit):
        steps = draw(st.sets(st.integers(1, 40), min_size=1, max_size=5))
        return [unit * step for step in sorted(steps)]

    return Scenario(
        n_users=n_users,
        n_slots=draw(st.integers(1, 25)),
        resources=draw(st.sampled_from(["fixed", "scaled"])),
        enforce_budget=draw(st.booleans()),
        allocation=draw(st.sampled_from(["levels", "continuous"])),
        capacity={
            "bandwidth_hz": draw(st.floats(1e6, 6e7)),
            "compute_hz": draw(st.floats(2e10, 2e11)),
            "base_users": draw(st.integers(1, 12)),
            "bandwidth_levels_hz": levels(0.3e6),
            "compute_levels_hz": levels(0.7e9),
        },
        tasks={"user_activity": draw(st.none() | st.floats(0, 1))},
        mobility={
            "radius_m": draw(st.floats(20, 400)),
            "speed_m_per_s": (0, draw(st.floats(0, 90))),
        },
        channel={
            "transmit_power_w": per_user(0.01, 2),
            "fading_correlation": draw(st.floats(0, 1)),
        },
        stress={
            "start_slot": draw(st.integers(1, 26)),
            "duration_slots": draw(st.integers(1, 20)),
            "attenuation_db": draw(st.sampled_from([0, 6, 60, 300])),
            "load_factor": draw(st.floats(1, 5)),
        },
        budget={
            "maximum": per_user(0.05, 3),
            "eta": per_user(0, 1),
            "rho_0": draw(st.floats(0, 0.1)),
            "kappa_rec": draw(st.floats(0, 1.5)),
            "risk_sensitivity": per_user(0.5, 100),
            "gate_threshold": draw(st.floats(0.05, 0.95)),
            "window_slots": draw(st.integers(1, 12)),
        },
    )
