"""AegisOffload-v0 and AegisOffloadTasks-v0."""

import copy
import re
import warnings

import gymnasium as gym
import numpy as np
import pytest
import reference_offloading
from gymnasium.utils.env_checker import check_env
from helpers import acting, make, make_offload, rollout, small_offload

from aegis_agents import make_policy, make_vec_env
from aegis_gym import Scenario, decode_observation, load_scenario, options
from aegis_gym.multiagent import parallel_env

IDS = ("AegisOffload-v0", "AegisOffloadTasks-v0")
BRIEF = {"n_users": 12, "n_slots": 14, "stress": {"start_slot": 5, "duration_slots": 4}}
OWN_PARTS = {
    "channel": {"rate_function": lambda b, snr: 0.7 * b * np.log2(1 + min(snr, 255.0))},
    "budget": {
        "risk_function": lambda delay, deadline: min(1.0, (delay / deadline) ** 2 / 2),
        "refill_function": lambda budget, full, gate, risk: 0.1 * (1 - risk) * (1 + gate),
    },
}
SCENARIOS = {
    "preset": small_offload(),
    "no budget": small_offload(n_users=30, enforce_budget=False, tasks={"bursts": {}}),
    "own parts": small_offload(**OWN_PARTS),
    "unequal servers": small_offload(
        capacity={"bandwidth_hz": (3e6, 9e6, 20e6), "compute_hz": (9e9, 25e9, 80e9)}
    ),
    "servers alone": Scenario(**BRIEF, servers={"positions_m": [[-90, 0], [60, 40]]}),
    "backlog alone": Scenario(**BRIEF, servers={"backlog": True}, capacity={"compute_hz": 4e10}),
    "device alone": Scenario(**BRIEF, device={"compute_hz": (5e8, 3e9)}),
    "variants alone": Scenario(**BRIEF, variants=small_offload().variants),
    "outage alone": Scenario(**BRIEF, outage={"start_slot": 3, "duration_slots": 4}),
    "energy alone": Scenario(**BRIEF, reward={"energy_price_per_j": 2}),
    "paper": Scenario(**BRIEF),
}


def sampling(env, seed=0):
    env.action_space.seed(seed)
    return lambda _: env.action_space.sample()


@pytest.mark.parametrize("name", SCENARIOS)
def test_it_follows_a_second_reading_of_the_model(name):
    env, admitted = make_offload(scenario=SCENARIOS[name]), 0
    for seed in range(3):
        steps, _ = rollout(env, sampling(env, seed), seed)
        actions = [action for _, action, _, _ in steps]
        slots = reference_offloading.episode(SCENARIOS[name], env.unwrapped.world, actions)
        for (observation, _, reward, info), expected in zip(steps, slots, strict=True):
            assert observation in env.observation_space
            for key, values in expected.items():
                found = reward if key == "reward" else info[key]
                np.testing.assert_allclose(found, values, rtol=1e-8, atol=1e-10, err_msg=key)
            admitted += np.count_nonzero(info["place"])
    assert admitted > 10


def test_the_paper_is_a_special_case():
    edge, offload = make(), make_offload(scenario="paper")
    ours, theirs = (rollout(env, acting(make_policy("aegis", env)))[0] for env in (offload, edge))
    assert offload.action_space.contains(ours[0][1])
    assert ours[-1][3]["metrics"] == theirs[-1][3]["metrics"]
    assert np.array_equal([step[0] for step in ours], [step[0] for step in theirs])


def test_the_world_has_an_axis_of_servers_and_an_outage():
    env, struck = make_offload(), set()
    for seed in range(12):
        env.reset(seed=seed)
        world = env.unwrapped.world
        struck.add(world.outage_server)
    assert (world.gain.shape, world.load_cycles.shape) == ((181, 60, 3), (181, 3))
    assert struck == {0, 1, 2}
    dead = (world.gain == 1e-30).all(axis=1)
    assert np.argwhere(dead).tolist() == [[row, world.outage_server] for row in range(81, 111)]
    assert 2e7 <= world.device_hz.min() < world.device_hz.max() <= 2e8
    assert not np.allclose(world.load_cycles[:, 0], world.load_cycles[:, 1])


def test_an_observation_decodes_to_the_last_row_and_the_backlog():
    env = make_offload(scenario=(scenario := SCENARIOS["no budget"]))
    steps, _ = rollout(env, sampling(env))
    world, seen = env.unwrapped.world, decode_observation([step[0] for step in steps], scenario)
    np.testing.assert_allclose(seen.gain, world.gain[:-1], rtol=1e-4)
    np.testing.assert_allclose(seen.load_cycles, world.load_cycles[:-1], rtol=1e-6)
    backlogs = [info["backlog_cycles"] for *_, info in steps]
    np.testing.assert_allclose(seen.backlog_cycles[1:], backlogs[:-1], rtol=1e-6)
    assert np.max(backlogs) > 0


def test_the_option_table_predicts_what_the_step_charges():
    env, rng = make_offload(scenario=(scenario := small_offload())), np.random.default_rng(0)
    observation, _ = env.reset(seed=0)
    for _ in range(scenario.n_slots):
        table = options(observation, scenario)
        choices = (table.allowed * rng.random(table.allowed.shape)).argmax(axis=1)
        observation, *_, info = env.step(table.action(choices))
        granted = np.flatnonzero(info["place"])
        for field in ("risk", "place", "variant", "bandwidth_hz", "compute_hz"):
            predicted = np.broadcast_to(getattr(table, field), table.allowed.shape)
            np.testing.assert_allclose(
                info[field][granted], predicted[granted, choices[granted]], atol=1e-5
            )


def test_each_link_and_each_server_replays_a_window_of_its_own(tmp_path):
    rows = "".join(f"{t},{-70 - t / 100},{t / 4000}\n" for t in range(3000))
    (path := tmp_path / "log.csv").write_text("time_s,rsrp,busy\n" + rows)
    trace = {"files": [str(path)], "time_column": "time_s"}
    channel = {"trace": trace | {"column": "rsrp", "unit": "dbm"}}
    load = {"trace": trace | {"column": "busy", "unit": "fraction"}}
    env = make_offload(scenario=small_offload(channel=channel, load=load))
    env.reset(seed=0)
    assert np.unique(env.unwrapped.world.gain[0]).size > 24
    assert np.unique(env.unwrapped.world.load_cycles[0]).size == 3


def test_a_process_gives_an_axis_of_servers():
    gains = 10 ** np.random.default_rng(0).uniform(-12, -9, (15, 9, 3))
    scenario = small_offload(stress=None, outage=None, channel={"process": lambda *_: gains})
    (env := make_offload(scenario=scenario)).reset(seed=0)
    assert np.array_equal(env.unwrapped.world.gain, gains)
    with pytest.raises(ValueError, match=r"15, 9, 3"):
        make_offload(scenario=scenario, channel={"process": lambda *_: gains[..., :2]}).reset()


@pytest.mark.parametrize("env_id", IDS)
def test_the_libraries_checkers_pass(env_id):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    env = gym.make(env_id, scenario=small_offload(), render_mode="rgb_array")
    with warnings.catch_warnings(action="error", category=UserWarning):
        check_env(env.unwrapped)
        check_for_sb3(env)


def test_each_device_is_an_agent():
    from pettingzoo.test import parallel_api_test

    parallel_api_test(parallel_env(scenario="offload", n_slots=8), 20)
    team, own = (parallel_env(small_offload(), reward) for reward in ("team", "own"))
    team.reset(seed=0), own.reset(seed=0)
    actions = dict.fromkeys(team.agents, np.array([2, 2, 1, 1]))
    total = sum(own.step(actions)[1].values())
    assert team.step(actions)[1]["user_0"] == pytest.approx(total)
    assert total > 0


@pytest.mark.parametrize("env_id", IDS)
def test_a_batch_equals_single_environments(env_id):
    scenario = small_offload()
    native = gym.make_vec(env_id, 3, scenario=scenario, num_threads=2)
    plain = gym.make_vec(env_id, 3, "sync", scenario=scenario)
    assert np.array_equal(native.reset(seed=4)[0], plain.reset(seed=4)[0])
    native.action_space.seed(0)
    for _ in range(150):
        action = native.action_space.sample()
        ours, theirs = native.step(action), plain.step(action)
        assert all(map(np.array_equal, ours[:4], theirs[:4]))
    vec_env = make_vec_env(3, scenario, env_id=env_id)
    vec_env.seed(4)
    assert np.array_equal(vec_env.reset(), plain.reset(seed=4)[0])


def test_the_task_form_has_one_space_for_any_size_and_masks_what_is_closed():
    sizes = [
        {},
        {"n_users": 5, "servers": {"count": 1}},
        {"n_users": 200, "servers": {"count": 12}},
    ]
    envs = [gym.make(IDS[1], scenario=small_offload(**size)) for size in sizes]
    assert all(env.observation_space == envs[0].observation_space for env in envs)
    assert all(env.action_space == envs[0].action_space for env in envs)
    for env in envs:
        (observation, _), ended, total = env.reset(seed=0), False, 0
        while not ended:
            assert observation in env.observation_space
            places = env.unwrapped.action_masks()[: env.action_space.nvec[0]]
            tries = (
                [
                    copy.deepcopy(env.unwrapped).step([k, 2, 0, 0])[4]
                    for k in np.flatnonzero(~places)[:1]
                ]
                if env is envs[0]
                else []
            )
            assert not any(info["place"] for info in tries)
            observation, reward, _, ended, info = env.step(
                [np.flatnonzero(places)[:3][-1], 2, 0, 0]
            )
            total += reward
        assert total == pytest.approx(info["metrics"]["return"])
        assert total > 0


def masks_of(granted):
    """The four masks, from whether each (place, variant, bandwidth, compute) was granted."""
    places = granted.any(axis=(1, 2, 3))
    places[0] = True
    at_servers = granted[2:]
    others = [
        granted.any(axis=(0, 2, 3)),
        at_servers.any(axis=(0, 1, 3)),
        at_servers.any(axis=(0, 1, 2)),
    ]
    return np.concatenate([places, *(mask if mask.any() else ~mask for mask in others)])


def test_the_task_forms_masks_allow_exactly_the_values_that_some_granted_action_has():
    scenario = small_offload(n_users=20, budget={"maximum": 0.4})
    env = gym.make(IDS[1], scenario=scenario).unwrapped
    sizes = env.action_space.nvec
    every_action = np.array(list(np.ndindex(*sizes)))
    batch = gym.make_vec(IDS[1], len(every_action), scenario=scenario)
    rng = np.random.default_rng(0)
    env.reset(seed=0)
    played = []
    seen_masks = set()
    for _ in range(50):
        batch.reset(seed=[0] * batch.num_envs)
        for action in played:
            batch.step(np.tile(action, (batch.num_envs, 1)))
        places = batch.step(every_action)[4]["place"]
        assert env.action_masks().tolist() == masks_of(places.reshape(sizes) > 0).tolist()
        seen_masks.add(env.action_masks().tobytes())
        action = every_action[rng.choice(np.flatnonzero(places))] if places.any() else [0] * 4
        env.step(action)
        played.append(action)
    assert len(seen_masks) > 10


def test_a_frame_shows_the_outage():
    frames = []
    for outage in (None, {"start_slot": 1, "duration_slots": 4, "server": 1}):
        env = make_offload(scenario=small_offload(outage=outage), render_mode="rgb_array")
        env.reset(seed=0)
        env.step(np.zeros(36, int))
        frames.append(env.render())
    assert frames[0].shape == frames[1].shape
    assert not np.array_equal(*frames)


@pytest.mark.parametrize(
    ("env_id", "other"), [("AegisEdge-v0", IDS[0]), ("AegisEdgeTasks-v0", IDS[1])]
)
def test_a_released_id_names_the_one_that_can_express_the_scenario(env_id, other):
    with pytest.raises(ValueError, match=f"cannot express device; use {other}"):
        gym.make(env_id, device={})


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"variants": {"accuracy": [1, 0.5]}}, "accuracy"),
        ({"outage": {"server": 3}}, "the servers are 0 to 2"),
        ({"capacity": {"compute_hz": [1e10, 2e10]}}, "2 values for 3 server(s)"),
        ({"servers": {"count": 5000}}, "1024"),
        ({"servers": {"count": 3, "positions_m": [[0, 0]]}}, "positions_m"),
        (
            {"variants": dict.fromkeys(("data_factor", "cycles_factor", "accuracy"), [1] * 300)},
            "256",
        ),
        ({"allocation": "continuous"}, "offloading is on the levels"),
    ],
)
def test_a_bad_section_is_explained(fields, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        load_scenario("offload", **fields)


def test_a_bad_action_is_explained():
    (env := make_offload(scenario=small_offload())).reset(seed=0)
    with pytest.raises(
        ValueError, match=r"action\[5\] is 3; a variant is a whole number from 0 to 2"
    ):
        env.step(3 * (np.arange(36) == 5))


def test_the_tables_delay_of_an_option_is_the_one_that_it_then_has():
    """The table and the simulator have a form of the delay each, for speed."""
    env = make_offload(scenario=small_offload(estimate={"method": "perfect"}, outage=None))
    seen, draws, compared = env.reset(seed=0)[0], np.random.default_rng(0), 0
    for _slot in range(10):
        table = options(seen, env.unwrapped.scenario)
        choices = draws.integers(table.risk.shape[1], size=9)
        seen, _, _, _, info = env.step(table.action(choices))
        users = np.flatnonzero(info["place"])
        compared += users.size
        for name in ("delay_s", "energy_j", "risk"):
            predicted = getattr(table, name)[users, choices[users]]
            np.testing.assert_allclose(predicted, info[name][users], rtol=1e-4)
    assert compared > 10
