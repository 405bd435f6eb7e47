"""A reward that reads a task's user, place and variant, wherever a reward is computed."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import rollout, small_offload

from aegis_agents import evaluate, make_policy
from aegis_agents.bounds.conditions import check_conditions
from aegis_gym import options
from aegis_gym.multiagent import parallel_env, vector_env

pytestmark = pytest.mark.filterwarnings("ignore::aegis_gym.model.parts.SlowPartWarning")
HUNDREDS = [100 * user for user in range(9)]


def compiled(task):
    return 100 * task.user + 10 * task.place + task.variant


def in_python(task):
    return HUNDREDS[task.user] + [0, 10, 20, 30, 40][task.place] + [0, 1, 2][task.variant]


@pytest.fixture(params=[compiled, in_python])
def scenario(request):
    return small_offload(reward={"function": request.param}, n_slots=6)


def test_the_slot_form_and_its_option_table(scenario):
    env, rng = gym.make("AegisOffload-v0", scenario=scenario), np.random.default_rng(0)
    steps, _ = rollout(env, lambda _: rng.integers(env.action_space.nvec))
    for active, (seen, _, reward, info) in zip(env.unwrapped.world.active, steps, strict=False):
        assert reward == (HUNDREDS + 10 * info["place"] + info["variant"])[active].sum()
        table = options(seen, scenario)
        assert (table.expected_reward()[active] == 10 * table.place + table.variant).all()
    assert {place for *_, info in steps for place in info["place"]} == {0, 1, 2, 3, 4}


def test_the_task_form(scenario):
    env, rng = gym.make("AegisOffloadTasks-v0", scenario=scenario), np.random.default_rng(0)
    steps, _ = rollout(env, lambda _: rng.integers(env.action_space.nvec))
    of_users = (env.unwrapped.world.active[:6] * HUNDREDS).sum()
    of_options = sum(10 * info["place"] + info["variant"] for *_, info in steps)
    assert sum(step[2] for step in steps) == of_users + of_options
    assert steps[-1][3]["metrics"]["return"] == of_users + of_options


def test_a_user_who_decides_alone_values_a_server_at_the_mean_of_all(scenario):
    batch = vector_env(1, scenario.replace(enforce_budget=False))
    views, choices = batch.reset(seed=0)[0][0], batch.form.choices
    has_task = batch.episodes.worlds.active[0, 0]
    values = choices.values(views, np.arange(9), pays_prices=False)[has_task]
    expected = np.where(choices.options.place > 1, 30, 10 * choices.options.place)
    is_open = np.isfinite(values)
    assert set(choices.options.place[is_open.any(axis=0)]) >= {0, 2, 3}
    assert values[is_open] == pytest.approx(
        (expected + choices.options.variant + 0 * is_open)[is_open]
    )


def test_a_policy_must_know_whose_view_it_gets(scenario):
    game = parallel_env(scenario, actions="discrete")
    views = np.stack([seen["observation"] for seen in game.reset(seed=0)[0].values()])
    policy = make_policy("selfish", game)
    with pytest.raises(ValueError, match="whose view it gets"):
        policy.predict(views[:8])
    assert policy.predict(views)[0].shape == (9,)


def test_the_bound_follows_the_labels():
    """Only user 4 earns, and only as variant 2 at server 1. Its every task can go there."""

    def reward(task):
        return 1.0 * (task.user == 4 and task.place == 3 and task.variant == 2)

    changes = {"reward": {"function": reward}, "outage": None, "budget": {"maximum": 100}}
    scenario = small_offload(**changes, tasks={"user_activity": 1})
    returns = evaluate(["aegis-priced", "bound"], scenario=scenario, seeds=1)["return"]
    assert returns.tolist() == pytest.approx([14, 14], rel=0.01)


@pytest.mark.parametrize(("label", "value"), [("user", 8), ("place", 4), ("variant", 2)])
def test_the_bounds_conditions_are_checked_for_each_label(label, value):
    def likes_delay(task):
        return task.delay_s * (getattr(task, label) == value)

    with pytest.raises(ValueError, match="can rise as a backlog adds delay"):
        check_conditions(small_offload(reward={"function": likes_delay}))
