"""The fixed policies against the paper's rules."""

import gymnasium as gym
import numpy as np
import pytest
import reference
from helpers import DEFAULT_POLICIES, TRAINING_SEED, acting, make, play, rollout, scenarios
from hypothesis import given, settings

from aegis_agents import env_kwargs, evaluate, make_policy, make_vec_env
from aegis_gym import decode_observation
from aegis_gym.multiagent import parallel_env

FIXED = [
    name
    for name in DEFAULT_POLICIES
    if name not in ("random", "bound", "ceiling") and "ppo" not in name
]
BRIEF = {"n_slots": 30, "stress": {"start_slot": 10, "duration_slots": 15}}


def slots_of(env, steps):
    for observation, _, _, info in steps:
        seen = decode_observation(observation, env.unwrapped.scenario)
        joint = {
            i: (info["bandwidth_hz"][i], info["compute_hz"][i]) for i in np.flatnonzero(seen.active)
        }
        yield env.unwrapped.scenario, seen, joint, info


def assert_is_algorithm_1(env, steps):
    for scenario, seen, joint, _ in slots_of(env, steps):
        terms = reference.potential_terms(scenario, seen)
        assert reference.best_deviation(scenario, terms, joint)[0] <= 1e-12  # Theorem 1.
        assert joint == reference.algorithm_1(scenario, terms)


@pytest.mark.parametrize("n_users", [40, 100])
def test_aegis_is_algorithm_1_and_ends_at_an_equilibrium(n_users):
    assert_is_algorithm_1(*play("aegis", n_users=n_users, **BRIEF))


@given(scenarios())
def test_aegis_is_algorithm_1_in_any_scenario(scenario):
    assert_is_algorithm_1(*play("aegis", scenario=scenario))


def test_ties_go_to_the_lowest_user():
    env, steps = play(
        "aegis",
        n_users=30,
        n_slots=1,
        tasks={"data_bits": (4e6, 4e6), "cycles": (5e8, 5e8), "deadline_s": (0.5, 0.5)}
        | {"user_activity": 1, "user_weight": 1},
        channel={"process": lambda rng, scenario: np.full((2, 30), 1e-11)},
    )
    assert_is_algorithm_1(env, steps)
    admitted = (steps[0][3]["bandwidth_hz"] > 0).tolist()
    assert admitted == sorted(admitted, reverse=True) != [True] * 30


def test_k_max_caps_admissions():
    env, steps = play("aegis", n_slots=3, scheduler={"max_updates": 4})
    for scenario, seen, joint, info in slots_of(env, steps):
        assert np.count_nonzero(info["bandwidth_hz"]) == 4
        assert joint == reference.algorithm_1(
            scenario, reference.potential_terms(scenario, seen), 4
        )


@pytest.mark.parametrize("name", ["lyapunov-dpp", "aegis-no-budget"])
def test_the_budget_free_relatives(name):
    debts, highest = np.zeros(40), 0
    for scenario, seen, joint, info in slots_of(*play(name, **BRIEF)):
        terms = reference.potential_terms(scenario, seen, debts * (name == "lyapunov-dpp"))
        assert joint == reference.algorithm_1(scenario, terms)
        debts = np.maximum(0, debts + info["risk"] - 0.2)
        highest = max(highest, debts.max())
    assert highest > 0.1


@pytest.mark.parametrize("margin", [0, 0.2])
@pytest.mark.parametrize("name", ["slo-edge", "channel-first"])
def test_the_heuristics(name, margin):
    for scenario, seen, joint, _ in slots_of(*play(name, scheduler={"margin": margin}, **BRIEF)):
        priority = seen.deadline_s / seen.weight if name == "slo-edge" else -seen.gain
        assert joint == reference.cheapest_in_order(scenario, seen, priority.__getitem__)


def test_equal_share():
    for _, _, joint, _ in slots_of(*play("equal-share", **BRIEF)):
        np.testing.assert_allclose(
            list(joint.values()), [np.array([50e6, 155e9]) / len(joint)] * len(joint), rtol=1e-5
        )


@pytest.mark.parametrize("name", FIXED)
@settings(max_examples=15)
@given(scenario=scenarios())
def test_no_fixed_policy_needs_a_repair(name, scenario):
    env, steps = play(name, scenario=scenario)
    assert not any(info["repairs"] for _, _, _, info in steps)
    assert all(action in env.action_space for _, action, _, _ in steps)


@pytest.mark.parametrize("name", FIXED)
def test_a_batch_decides_as_each_would_alone(name):
    kwargs = env_kwargs(name) | {"n_slots": 5}
    envs = gym.make_vec("AegisEdge-v0", 80, autoreset_mode="SameStep", **kwargs)
    policy, state, starts, actions = make_policy(name, envs), None, None, []
    observations, _ = envs.reset(seed=0)
    for _ in range(10):
        action, state = policy.predict(observations, state, starts)
        observations, _, _, starts, _ = envs.step(action)
        actions.append(action[77])
    env = make(**kwargs)
    alone = [step[1] for seed in (77, None) for step in rollout(env, acting(policy), seed)[0]]
    assert np.array_equal(actions, alone)


@pytest.mark.parametrize("name", ["aegis", "lyapunov-dpp"])
def test_sb3s_evaluate_policy_gives_the_same_returns(name):
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import DummyVecEnv

    kwargs, alone = env_kwargs(name), []
    env = make(**kwargs)
    for seeds in ((0, None), (1, None)):
        alone += [
            rollout(env, acting(make_policy(name, env)), s)[0][-1][3]["metrics"]["return"]
            for s in seeds
        ]
    for envs in (make_vec_env(2, **kwargs), DummyVecEnv([lambda: Monitor(make(**kwargs))] * 2)):
        envs.seed(0)
        returns, _ = evaluate_policy(make_policy(name, envs), envs, 4, return_episode_rewards=True)
        assert sorted(returns) == sorted(alone)


def test_predict_leaves_the_given_state_alone():
    env = make(**env_kwargs("lyapunov-dpp"))
    state = (np.ones((1, 40)),)
    _, after = make_policy("lyapunov-dpp", env).predict(env.reset(seed=0)[0], state)
    assert (state[0] == 1).all()
    assert (after[0] != 1).any()


def test_random_is_seeded():
    env = make()
    observation, _ = env.reset(seed=0)
    first, same, other = (
        make_policy("random", env, seed=s).predict(observation)[0] for s in (1, 1, 2)
    )
    assert np.array_equal(first, same)
    assert not np.array_equal(first, other)


def test_make_policy_explains_mistakes():
    with pytest.warns(UserWarning, match=r"enforce_budget.*env_kwargs\('slo-edge'\)"):
        make_policy("slo-edge", make())
    with pytest.warns(UserWarning, match="budget.kappa_rec"):
        make_policy("aegis-fixed-refill", make())
    with pytest.raises(ValueError, match="did you mean lyapunov-dpp"):
        make_policy("lyapunov", make())
    with pytest.raises(ValueError, match="not a policy"):
        make_policy("ceiling", make())
    with pytest.raises(ValueError, match="expected an environment of aegis-gym"):
        make_policy("aegis", gym.make("CartPole-v1"))


def test_the_planner_beats_aegis_at_no_more_risk_and_its_parameter_trades_one_for_the_other():
    policies = {
        "aegis": "aegis",
        "planner": "planner",
        "wary": lambda env: make_policy("planner", env, risk_aversion=3),
    }
    means = evaluate(policies, seeds=3).groupby("policy").mean(numeric_only=True)
    assert means["return"]["planner"] > 1.05 * means["return"]["aegis"]
    assert means["apr"]["wary"] < means["apr"]["planner"] < means["apr"]["aegis"]
    assert means["return"]["wary"] < means["return"]["planner"]
    assert not means["budget_violation"].any()


@pytest.mark.parametrize(
    ("env_id", "name", "entry", "value", "words"),
    [
        ("AegisEdge-v0", "aegis", 14, -110, r"entry 14 \(gain of user 1\) is -110"),
        ("AegisEdge-v0", "ppo", 1, 4e6, r"entry 1 \(data_bits of user 0\)"),
        ("AegisEdge-v0", "slo-edge", 3, 500, r"deadline_s of user 0"),
        ("AegisEdge-v0", "planner", -3, np.nan, r"\(load_cycles\) is nan"),
        ("AegisOffload-v0", "lookahead", 60 * 9 + 4, -95, r"\(gain of user 1 at server 1\)"),
    ],
)
def test_an_observation_far_outside_its_space_is_refused(env_id, name, entry, value, words):
    env = gym.make(env_id, **env_kwargs(name))
    policy = make_policy(name, env)
    observation, _ = env.reset(seed=TRAINING_SEED)
    policy.predict(observation + 0.5)
    wrong = observation.copy()
    wrong[entry] = value
    for one_or_batch in (wrong, np.stack([observation, wrong])):
        with pytest.raises(ValueError, match=words):
            policy.predict(one_or_batch)


def test_a_users_view_far_outside_its_space_is_refused():
    game = parallel_env(actions="discrete")
    view = game.reset(seed=TRAINING_SEED)[0]["user_0"]["observation"]
    view[-10] = 4e6
    with pytest.raises(ValueError, match="entry 47 is 4e"):
        make_policy("posted-prices", game).predict(view)
