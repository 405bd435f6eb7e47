"""Whether it is compiled or not, a user's function gives what Python gives."""

import functools
import math
import types

import numpy as np
import pytest
import sympy
from helpers import SMALL, make, make_tasks, metrics_of, random_actions, rollout

from aegis_agents import make_policy
from aegis_gym import Scenario, options
from aegis_gym.model.parts import is_plain
from aegis_gym.model.task_result import task_result

pytestmark = pytest.mark.filterwarnings("ignore::aegis_gym.model.parts.SlowPartWarning")
BASE = Scenario(**SMALL, tasks={"user_activity": 0.9})
SETTINGS = types.SimpleNamespace(price=0.5)
WEIGHTS = np.array([0.25, 2.0])


def helped(x, scale=3):
    return math.tanh(scale * x)


def looped(task):
    total = 0
    for k in range(3):
        total += task.delay_s**k
    return total


def unpacked(task):
    weight, _admitted, on_time, _delay_s, _deadline_s, risk, _accuracy, _energy_j = task
    return weight * on_time - risk


COMPILED = {
    "booleans add up": lambda t: t.on_time + t.admitted - (t.risk > 0.2) / 2,
    "a negative power of an integer": lambda t: 2 ** -(t.on_time + 1) * t.weight,
    "a helper with a default": lambda t: helped(t.risk) + helped(t.delay_s, scale=1),
    "attributes and entries": lambda t: t.weight * WEIGHTS[1] - SETTINGS.price * t.risk,
    "NumPy's scalars": lambda t: np.minimum(np.exp(-t.delay_s), 0.8),
    "a loop": looped,
    "labels": lambda t: (t.place == 2) / (1 + t.user) + t.variant,
    "unpacking": unpacked,
}
NOT_COMPILED = {
    "a conversion to int": lambda t: 2 ** -int(5 * t.delay_s),
    "a remainder": lambda t: -t.delay_s % 0.3,
    "a table by user": lambda t: WEIGHTS[t.user % 2] * t.on_time,
    "rounding": lambda t: round(10 * t.delay_s),
    "a question about a type": lambda t: isinstance(t.risk, float) * t.weight,
}


def assert_rewards_are_pythons(function):
    env = make(scenario=BASE, reward={"function": function})
    steps, world = rollout(env, random_actions(env))[0], env.unwrapped.world
    for slot, (_, _, reward, info) in enumerate(steps):
        expected = 0
        for user in np.flatnonzero(world.active[slot]):
            admitted, on_time = bool(info["bandwidth_hz"][user]), bool(info["on_time"][user])
            numbers = info["delay_s"][user], world.deadline_s[slot, user], info["risk"][user]
            numbers = *map(float, numbers), float(admitted), 0.0
            labels = float(user), 2.0 * admitted, 0.0
            given = float(world.weight[user]), admitted, on_time, *numbers, *labels
            expected += function(task_result(given, set()))
        assert reward == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", COMPILED | NOT_COMPILED)
def test_a_reward_is_pythons(name):
    function = (COMPILED | NOT_COMPILED)[name]
    assert is_plain("reward.function", function) == (name in COMPILED)
    assert_rewards_are_pythons(function)


def risks_under(function):
    env = make(scenario=BASE, budget={"risk_function": function})
    table = options(env.reset(seed=0)[0], env.unwrapped.scenario)
    return set(table.risk[table.risk > 0].tolist())


@pytest.mark.parametrize(
    "made",
    [
        lambda risk: sympy.lambdify(sympy.symbols("d D"), sympy.Float(risk), "math"),
        lambda risk: eval(f"lambda d, deadline: {risk}"),
    ],
)
def test_functions_with_one_name_and_no_source_stay_apart(made):
    assert [risks_under(made(risk)) for risk in (0.25, 0.5)] == [{0.25}, {0.5}]


@pytest.mark.parametrize("maker", [make, make_tasks])
def test_a_domain_error_is_raised_although_max_would_hide_its_nan(maker):
    def risk(delay_s, deadline_s):
        return max(0, 1 - math.sqrt(min(1.0, deadline_s - delay_s)))

    env = maker(scenario=BASE, budget={"risk_function": risk})
    env.action_space.seed(0)
    with pytest.raises(ValueError, match=r"risk_function .*math domain error"):
        rollout(env, lambda _: env.action_space.sample())


def test_a_changed_constant_reaches_the_simulator_the_table_and_a_policy(monkeypatch):
    scenario = BASE.replace(reward={"function": lambda t: t.on_time - SETTINGS.price * t.risk})
    env, policy = make(scenario=scenario), make_policy("aegis-exact", scenario)
    seen = env.reset(seed=0)[0]
    before = options(seen, scenario).expected_reward()
    monkeypatch.setattr(SETTINGS, "price", 100.5)
    table = options(env.reset(seed=0)[0], scenario)
    np.testing.assert_allclose(table.expected_reward(), before - 100 * table.risk, atol=1e-9)
    fixed = BASE.replace(reward={"function": lambda t: t.on_time - 100.5 * t.risk})
    assert np.array_equal(
        policy.predict(seen)[0], make_policy("aegis-exact", fixed).predict(seen)[0]
    )
    _, reward, _, _, info = env.step(np.ones(8))
    assert reward == pytest.approx(info["on_time"].sum() - 100.5 * info["cost"])
    assert info["cost"] > 0


def test_a_part_follows_each_later_change_to_a_partials_keywords():
    def reward(task, prize=1.0):
        return prize * task.on_time

    def episode_return():
        return metrics_of(env, lambda _: np.ones(8))["return"]

    function = functools.partial(reward)
    env = make(**SMALL, reward={"function": function})
    plain = episode_return()
    for prize in (2.0, 5.0):
        function.keywords["prize"] = prize
        assert episode_return() == prize * plain > 0
    function.keywords.clear()
    assert episode_return() == plain
