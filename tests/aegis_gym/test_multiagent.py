"""The PettingZoo forms, and the batch of users who decide alone."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import reference
from helpers import play, small_offload

from aegis_gym import Scenario, decode_observation
from aegis_gym.encoding.actions import actions_of
from aegis_gym.forms import slot_form_for
from aegis_gym.forms.users.views import facts_in
from aegis_gym.multiagent import parallel_env, vector_env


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


PROBLEMS = {
    "paper": Scenario(n_users=9, n_slots=14, capacity={"bandwidth_hz": 12e6}),
    "offload": small_offload(servers={"count": 4}),
    "two servers": small_offload(servers={"count": 2}, device=None),
    "own parts": small_offload(
        reward={"function": lambda task: task.weight * task.on_time - 2 * task.energy_j},
        budget={"risk_function": lambda delay_s, deadline_s: min(1.0, delay_s / deadline_s / 2)},
    ),
}
on_each_problem = pytest.mark.parametrize("scenario", PROBLEMS.values(), ids=PROBLEMS)


def open_choices(masks, rng):
    return (rng.random(masks.shape) * masks).argmax(-1)


def stacked(seen, key):
    return np.stack([one[key] for one in seen.values()])


@pytest.mark.parametrize("reward", ["difference", "own", "team", "marginal"])
@pytest.mark.parametrize("env_id", ["AegisEdgeUsers-v0", "AegisOffloadUsers-v0"])
def test_pettingzoos_own_tests_with_discrete_actions(env_id, reward):
    import pettingzoo
    from pettingzoo.test import parallel_api_test, parallel_seed_test

    def make():
        return pettingzoo.make("parallel", env_id, n_users=4, n_slots=8, reward=reward)

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        parallel_api_test(make(), num_cycles=20)
        parallel_seed_test(make)
    assert make().action_space("user_0").n == (37 if "Edge" in env_id else 328)


@on_each_problem
def test_the_same_choices_give_the_slot_forms_episode_and_the_batchs(scenario):
    game, rng = parallel_env(scenario, "own", actions="discrete"), np.random.default_rng(0)
    slots = gym.make(slot_form_for(scenario).env_id, scenario=scenario).unwrapped
    batch, requests = vector_env(2, scenario, "team"), []
    (seen, first_infos), (state, _) = game.reset(seed=3), slots.reset(seed=3)
    views, repairs = batch.reset(seed=2)[0], 0
    game._env.episodes.on_slot = lambda asked, *_: requests.append(asked.copy())
    while game.agents:
        assert np.array_equal(game.state(), state)
        assert np.array_equal(views[1], stacked(seen, "observation"))
        assert all(game.observation_space(name).contains(one) for name, one in seen.items())
        deadlines_s = decode_observation(state, scenario).deadline_s
        choices = open_choices(batch.action_masks(), rng)
        seen, rewards, _, _, infos = game.step(dict(zip(game.agents, choices[1], strict=True)))
        views, team, _, _, batch_info = batch.step(choices)
        state, reward, _, _, info = slots.step(actions_of(scenario).encode(requests[-1])[0])
        assert sum(rewards.values()) == pytest.approx(reward)
        assert team[1] == pytest.approx([reward] * 9)
        assert stacked(infos, "cost").sum() == pytest.approx(info["cost"])
        assert np.array_equal(stacked(infos, "on_time"), info["on_time"])
        energies_j = info.get("energy_j", 0.2 * np.minimum(info["upload_s"], deadlines_s))
        assert stacked(infos, "energy_j") == pytest.approx(energies_j)
        refused = (choices[1] > 0) & (info["delay_s"] == 0)
        assert stacked(infos, "repaired").tolist() == refused.tolist()
        assert np.array_equal(batch_info["repaired"][1], refused)
        assert infos["user_0"].keys() == first_infos["user_0"].keys()
        repairs += refused.sum()
    assert game.metrics() == pytest.approx(info["metrics"], nan_ok=True)
    assert repairs > 0
    assert game.metrics()["budget_violation"] == 0


@on_each_problem
def test_the_mask_is_exact_for_the_budget(scenario):
    """One user asks at a time, in a cell with room for any one request."""
    rng, verdicts = np.random.default_rng(1), []
    batch = vector_env(40, scenario.replace(budget={"maximum": 0.3}), "own")
    batch.reset(seed=0)
    for slot in range(scenario.n_slots):
        user, choices = slot % 9, np.zeros((40, 9), int)
        n_real = 1 + 3 + 2 * 108 if scenario.servers.count == 2 else batch.form.choices.count
        choices[:, user] = rng.integers(4, n_real, 40)
        is_open = batch.action_masks()[np.arange(40), user, choices[:, user]]
        has_task = batch.episodes.worlds.active[:, slot, user]
        assert not batch.action_masks()[~has_task, user, 1:].any()
        repaired = batch.step(choices)[4]["repaired"][:, user]
        assert np.array_equal(is_open[has_task], ~repaired[has_task])
        verdicts += is_open[has_task].tolist()
    assert set(verdicts) == {True, False}


@on_each_problem
def test_the_difference_reward_is_what_the_slot_would_lose_without_the_request(scenario):
    scenario = scenario.replace(enforce_budget=False, servers={"backlog": False})
    batch, teams = vector_env(1, scenario), vector_env(10, scenario, "team")
    rng, crowds_out = np.random.default_rng(0), False
    owns = vector_env(1, scenario, "own")
    for seed in range(8):
        for envs in (batch, owns, teams):
            envs.reset(seed=[seed] * envs.num_envs)
        choices = open_choices(batch.action_masks(), rng)
        team = teams.step(choices * (1 - np.eye(10, 9, dtype=int)))[1][:, 0]
        differences = batch.step(choices)[1][0]
        assert differences == pytest.approx(team[9] - team[:9], abs=1e-9)
        crowds_out |= (differences < owns.step(choices)[1][0] - 1e-9).any()
    assert crowds_out


def test_a_view_holds_nothing_of_another_users_present_task():
    batch = vector_env(1, PROBLEMS["offload"])
    views, _ = batch.reset(seed=0)
    worlds = batch.episodes.worlds
    worlds.active[0, 0, 1:], worlds.cycles[0, 0, 1:] = True, 9e8
    again = batch.stepper.observe()
    assert np.array_equal(again[0, 0], views[0, 0])
    assert not np.array_equal(again[0, 1:], views[0, 1:])


def test_the_posted_price_follows_its_equation():
    batch = vector_env(1, n_users=40, enforce_budget=False)
    (views, _), price = batch.reset(seed=0), 0.0
    for slot in range(12):
        has_task = batch.episodes.worlds.active[0, slot]
        asked = has_task.sum() * (10e6 if slot < 6 else 1e6) / 50e6
        views = batch.step(np.full((1, 40), 31 if slot < 6 else 1))[0]
        price = max(0, price + 0.03 * np.clip(asked - 1, -1, 1))
        servers, _ = facts_in(views[0, 0], 1)
        assert (servers.bandwidth_price[0] / 4, servers.bandwidth_asked[0] + 1) == pytest.approx(
            (price, asked), abs=1e-6
        )
    assert price > 0


def test_mistakes_in_the_game_are_named():
    with pytest.raises(ValueError, match="belongs in the scenario"):
        parallel_env(reward={"energy_price_per_j": 1})
    with pytest.raises(ValueError, match='needs actions="discrete"'):
        parallel_env(reward="difference")
    with pytest.raises(ValueError, match="levels"):
        parallel_env(actions="discrete", allocation="continuous")
    game = parallel_env(actions="discrete", n_users=2)
    game.reset(seed=0)
    with pytest.raises(ValueError, match="37"):
        game.step({"user_0": 0, "user_1": 37})
