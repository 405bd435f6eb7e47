"""Bursts, request logs and users' own arrivals."""

import gzip
import json

import numpy as np
import pytest
from helpers import make

from aegis_agents import evaluate
from aegis_gym import Scenario

pytestmark = pytest.mark.filterwarnings("ignore::aegis_gym.traces.replay.TraceWarning")


def world_of(seed=0, **kwargs):
    env = make(**kwargs)
    assert env.reset(seed=seed)[0] in env.observation_space
    return env.unwrapped.world


def test_bursts_have_their_lengths_and_rates():
    bursts = {"on_slots": 5, "off_slots": 20, "on_factor": 1.8, "off_factor": 0.2}
    world = world_of(n_users=100, n_slots=8000, tasks={"user_activity": 0.5, "bursts": bursts})
    share = world.active.mean(axis=1)
    on = share > 0.5
    assert (share[on].mean(), share[~on].mean()) == pytest.approx((0.9, 0.1), abs=0.005)
    assert ((~on[1:])[on[:-1]].mean(), on[1:][~on[:-1]].mean()) == pytest.approx(
        (0.2, 0.05), rel=0.15
    )
    apart = world_of(
        n_users=100, tasks={"user_activity": 0.5, "bursts": bursts | {"shared": False}}
    )
    assert apart.active.mean(axis=1).std() < 0.07


def test_the_rate_scales():
    assert world_of(tasks={"user_activity": 0.4, "rate_scale": 2}).active.mean() == pytest.approx(
        0.8, abs=0.02
    )


@pytest.fixture
def log(tmp_path):
    """Second t of 11 has t requests, whose sizes rise through the log."""
    times = [t + k / 20 for t in range(11) for k in range(t or 1)]
    records = [{"at_s": t, "usage": {"in": 7 * k**2, "out": -k}} for k, t in enumerate(times)]
    (tmp_path / "log").write_bytes(gzip.compress("\n".join(map(json.dumps, records)).encode()))
    columns = {"time_column": "at_s", "data_column": "usage.in", "cycles_column": "usage.out"}
    return {"files": tmp_path / "log", **columns}


def test_requests_go_to_users_with_sizes_by_rank_and_the_rest_are_counted(log):
    world = world_of(n_users=6, n_slots=10, tasks={"trace": log})
    assert world.active.sum(axis=1).tolist() == [1, 1, 2, 3, 4, 5, 6, 6, 6, 6]
    assert world.lost_requests == 1 + 2 + 3
    ranks = (np.array([4, 5, 6]) + 0.5) / 56
    np.testing.assert_allclose(np.sort(world.data_bits[3])[3:], 0.96e6 + 6.24e6 * ranks)
    by_size = np.argsort(world.data_bits[3])[3:]
    np.testing.assert_allclose(world.cycles[3][by_size], 0.08e9 + 0.87e9 * (1 - ranks))
    other = world_of(1, n_users=6, n_slots=10, tasks={"trace": log})
    assert not np.array_equal(world.active, other.active)
    doubled = world_of(n_users=30, n_slots=10, tasks={"trace": log, "rate_scale": 2})
    assert doubled.active.sum(axis=1).tolist() == [2, 2, 4, 6, 8, 10, 12, 14, 16, 18]


def test_the_seed_picks_the_window_and_the_evaluation_reports_what_was_lost(log):
    scenario = {"n_users": 3, "n_slots": 2, "tasks": {"trace": log}}
    lost = [world_of(seed, **scenario).lost_requests for seed in range(8)]
    assert len(set(lost)) > 2
    assert evaluate(["aegis"], scenario=scenario, seeds=8)["lost_requests"].tolist() == lost


def test_a_process_gives_counts_or_whole_tasks():
    world = world_of(n_users=3, n_slots=4, tasks={"process": lambda rng, _: np.arange(1, 6)})
    assert (world.active.sum(axis=1).tolist(), world.lost_requests) == ([1, 2, 3, 3], 1)
    fields = {"active": np.eye(5, 3), "deadline_s": np.full((5, 3), 0.5)}
    world = world_of(n_users=3, n_slots=4, tasks={"process": lambda rng, _: fields})
    assert np.array_equal(world.deadline_s, 0.5 * np.eye(4, 3))


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (np.ones((4, 3)), r"shape \(5, 3\)"),
        (np.full((5, 3), 0.5), "returned 0.5"),
        ({"active": np.ones((5, 3)), "cycles": np.ones((5, 3))}, "widen tasks.cycles"),
        ({"busy": 1}, "a dict with active"),
    ],
)
def test_a_faulty_process_is_named(result, message):
    with pytest.raises(ValueError, match=message):
        world_of(n_users=3, n_slots=4, tasks={"process": lambda rng, _: result})


def test_the_azure_logs_load_as_they_are(shared_traces):
    columns = {"time_column": "TIMESTAMP", "data_column": "ContextTokens"}
    trace = {"files": shared_traces / "azure-llm", "cycles_column": "GeneratedTokens", **columns}
    scenario = Scenario(tasks={"trace": trace})  # It reads the files once.
    worlds = [world_of(seed, scenario=scenario) for seed in range(30)]
    assert 2.5 < np.mean([one.active.sum() + one.lost_requests for one in worlds]) / 180 < 5.6
