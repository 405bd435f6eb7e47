"""The bound on the mean return of policies that keep the budget."""

import itertools

import numpy as np
import pytest
from helpers import DEFAULT_POLICIES, TRAINING_SEED, make
from model_helpers import SPLIT, WHOLE, with_models

from aegis_agents import evaluate
from aegis_agents.bounds.relaxation import Relaxation
from aegis_agents.catalogue import env_kwargs
from aegis_gym import Scenario, sample_scenario
from aegis_gym.encoding.options import OptionSet
from aegis_gym.episodes import Episodes


def by_choice(relaxed, table):
    """As (slots, users, choices); rejections and idle users have 0."""
    tasks, scenario = relaxed.tasks, relaxed.episodes.scenario
    full = np.zeros((scenario.n_slots, scenario.n_users, table.shape[1] + 1))
    users = np.repeat(np.arange(scenario.n_users), np.diff(tasks.start))
    full[tasks.slot[:, None], users[:, None], tasks.choice] = table
    return full


def optimum(relaxed, allowance=1.0):
    """The best sum of expected rewards over all sequences of joint choices that the rules allow."""
    scenario, tasks = relaxed.episodes.scenario, relaxed.tasks
    values, risks = by_choice(relaxed, tasks.value), by_choice(relaxed, tasks.risk)
    options = OptionSet(scenario).arrays
    joint = np.array(list(itertools.product(range(values.shape[2]), repeat=scenario.n_users)))
    joint = joint[options.bandwidth_hz[joint].sum(1) <= scenario.total_bandwidth_hz]
    joint = joint[options.compute_hz[joint].sum(1) <= scenario.total_compute_hz]
    rules, users = scenario.budget, np.arange(scenario.n_users)
    full = np.broadcast_to(rules.maximum, users.shape)
    budgets, totals, excess = full[None], np.zeros(1), np.zeros(1)
    for slot, gate in enumerate(tasks.smoothed_risk < rules.gate_threshold):
        risk, value = risks[slot][users, joint], values[slot][users, joint].sum(1)
        state, action = np.nonzero((risk <= budgets[:, None]).all(axis=2))
        before = budgets[state]
        refill = rules.rho_0 + rules.kappa_rec * gate * (full - before) / full
        budgets = (before - np.array(rules.eta) * risk[action] + refill).clip(0, full)
        totals = totals[state] + value[action]
        excess = excess[state] + ((risk - allowance) * (risk > 0)).sum(1)[action]
    return totals[excess <= 0].max()


def small_case(seed, **budget):
    rng = np.random.default_rng(seed)
    return Scenario(
        n_users=2,
        n_slots=5,
        capacity={
            "bandwidth_hz": rng.choice([7e6, 11e6, 20e6]),
            "bandwidth_levels_hz": (3.3e6, 7e6),
            "compute_levels_hz": (5e9, 9e9),
        },
        tasks={"user_activity": 0.9, "user_weight": (1, 2.5)},
        channel={"transmit_power_w": (0.2, 0.6)},
        stress={"start_slot": 3, "duration_slots": 2},
        budget={"maximum": (0.25, 0.5), "eta": (1, 0.8), "risk_sensitivity": (6, 3), **budget},
    )


@pytest.mark.parametrize("kappa_rec", [0, 0.1, 0.9])
def test_it_is_above_the_exact_optimum_and_near_it(kappa_rec):
    pairs = []
    for seed in range(8):
        relaxed = Relaxation(small_case(seed, kappa_rec=kappa_rec), seed).seek_prices(100)
        pairs.append((relaxed.bound(), optimum(relaxed)))
    bounds, best = np.array(pairs).T
    assert (bounds >= best - 1e-9).all()
    assert bounds.sum() < 1.1 * best.sum()


def split_case(**changes):
    """One server and two users, with a whole model and a split one."""
    return with_models(
        [WHOLE, SPLIT],
        n_users=2,
        n_slots=3,
        servers={"count": 1, "ring_m": 0, "backlog": False},
        mobility={"radius_m": 200},
        capacity={
            "bandwidth_hz": 6e6,
            "bandwidth_levels_hz": (4e6,),
            "compute_levels_hz": (25e9, 50e9),
        },
        tasks={"user_activity": 1, "user_weight": (1, 2.5)},
        budget={"maximum": 0.5, "eta": 1},
        outage=None,
    ).replace(**changes)


def best_played(scenario, seed):
    """The best return of all action sequences, each played by the simulator, and its variants."""
    options = OptionSet(scenario)
    existing = np.delete(np.arange(options.count), options.missing)
    joint = options.requests[list(itertools.product(existing, repeat=2))]
    plans = np.array(list(itertools.product(range(len(joint)), repeat=scenario.n_slots)))
    episodes = Episodes.on_seeds(scenario, [seed] * len(plans))
    episodes.observe()
    outcomes = [episodes.step(joint[choices]) for choices in plans.T]
    returns = sum(out.reward for out in outcomes)
    return returns.max(), {int(k) for out in outcomes for k in out.variant[returns.argmax()]}


def test_with_a_split_it_is_above_the_exact_optimum_and_near_it():
    relaxed = [Relaxation(split_case(), seed).seek_prices(100) for seed in range(6)]
    bounds, best = np.array([(one.bound(), optimum(one)) for one in relaxed]).T
    assert (bounds >= best - 1e-9).all()
    assert bounds.sum() < 1.1 * best.sum()


def test_with_a_split_and_a_perfect_estimate_no_sequence_of_actions_passes_it():
    scenario = split_case(n_slots=2, estimate={"method": "perfect"})
    best, variants = zip(*(best_played(scenario, seed) for seed in range(4)), strict=True)
    bounds = np.array([Relaxation(scenario, seed).seek_prices(100).bound() for seed in range(4)])
    assert (bounds >= np.array(best) - 1e-9).all()
    assert bounds.sum() < 1.1 * sum(best)
    assert 1 in set().union(*variants)


def test_a_price_on_risk_bounds_the_return_at_an_apr():
    relaxed = [Relaxation(small_case(seed), seed, 3.0, 0.06).seek_prices(60) for seed in range(4)]
    assert all(one.bound() >= optimum(one, 0.06) for one in relaxed)
    assert sum(one.bound() for one in relaxed) < sum(map(optimum, relaxed))


def true_outcomes(scenario, seed):
    env = make(scenario=scenario)
    env.reset(seed=seed)
    world, options = env.unwrapped.world, OptionSet(scenario).arrays
    b, f = options.bandwidth_hz[1:], options.compute_hz[1:]
    snr = 0.2 * world.gain[1:, :, None] / (10**-20.4 * b)
    delay_s = world.data_bits[..., None] / (b * np.log2(1 + snr)) + world.cycles[..., None] / f
    delay_s += world.load_cycles[1:, None, None] / scenario.total_compute_hz
    return (delay_s <= world.deadline_s[..., None])[world.active]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"channel": {"fading_correlation": 0.3}, "mobility": {"speed_m_per_s": (20, 40)}},
        {
            "resources": "scaled",
            "load": {"noise_cycles": 3e10},
            "channel": {"fading_correlation": 1},
        },
    ],
)
def test_its_probabilities_are_the_frequencies_of_simulated_worlds(changes):
    stress = {"start_slot": 20, "duration_slots": 20}
    scenario = Scenario(n_users=12, n_slots=60, tasks={"user_weight": 1}, stress=stress, **changes)
    errors = []
    for seed in range(TRAINING_SEED, TRAINING_SEED + 60):
        relaxed = Relaxation(scenario, seed)
        probabilities = by_choice(relaxed, relaxed.tasks.value)[
            relaxed.episodes.worlds.active[0, :-1], 1:
        ]
        bins = (probabilities * 4.999).astype(int).clip(0, 4).ravel()
        surprise = (true_outcomes(scenario, seed) - probabilities).ravel()
        errors.append([np.bincount(bins, surprise, 5), np.bincount(bins, None, 5)])
    sums, counts = np.array(errors).swapaxes(0, 1)
    assert (np.abs(sums.mean(0)) < 3.5 * sums.std(0) / np.sqrt(60)).all()
    assert (np.abs(sums.sum(0) / counts.sum(0)) < 0.025).all()


def test_where_no_distribution_is_known_it_takes_the_truth_and_holds_on_every_seed():
    gains = {"process": lambda rng, _: 10 ** rng.uniform(-13, -10, (16, 6))}
    loads = {"process": lambda rng, _: rng.uniform(0, 6e10, 16)}
    scenario = Scenario(n_users=6, n_slots=15, channel=gains, load=loads, tasks={"user_weight": 1})
    relaxed = Relaxation(scenario, 0)
    probabilities = by_choice(relaxed, relaxed.tasks.value)[
        relaxed.episodes.worlds.active[0, :-1], 1:
    ]
    assert np.array_equal(probabilities, true_outcomes(scenario, 0))
    episodes = evaluate(["bound", "lookahead", "aegis-exact"], scenario=scenario, seeds=5)
    returns = episodes.pivot(index="seed", columns="policy", values="return")
    assert returns.le(returns["bound"], axis=0).all(axis=None)


def test_no_policys_mean_passes_it_and_lookahead_comes_near():
    keeping = [name for name in DEFAULT_POLICIES if env_kwargs(name)["enforce_budget"]]
    episodes = evaluate(keeping, seeds=4)
    means = episodes.groupby("policy")[["return", "apr", "tir", "budget_violation"]].mean()
    returns = means["return"]
    assert returns.nlargest(2).index.tolist() == ["bound", "lookahead"]
    assert 0.94 * returns["bound"] < returns["lookahead"]
    assert returns["bound"] < 1.28 * returns["aegis"] < 1.28 / 1.12 * returns["lookahead-safe"]
    assert means["apr"]["lookahead-safe"] < means["apr"]["aegis"]
    assert means["budget_violation"].max() == 0
    assert means.loc["bound"].isna().tolist() == [False, True, True, True]


@pytest.mark.filterwarnings("ignore:seeds from")
@pytest.mark.parametrize("varied", [5_000_013, 5_000_201])
def test_lookahead_spends_a_small_budget_that_barely_refills(varied):
    options = {"scenario": sample_scenario(varied), "first_seed": 1_200_000, "seeds": 6}
    returns = evaluate(["aegis", "lookahead"], **options).groupby("policy")["return"].mean()
    assert returns["lookahead"] > 1.03 * returns["aegis"]
