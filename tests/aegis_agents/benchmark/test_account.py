"""The account agrees with a plain loop, and adds up for every kind of policy."""

import json
import re
from collections import Counter

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from helpers import SMALL, acting, make, rollout, small_offload

from aegis_agents import Agent, env_kwargs, evaluate, make_policy
from aegis_agents.commands.evaluate import main
from aegis_gym import Scenario, options

CROWDED = Scenario(**SMALL).replace(
    n_users=12, capacity={"bandwidth_hz": 20e6}, budget={"maximum": 0.4}
)
OFFLOAD = small_offload(budget={"maximum": 0.4})
CAUSES = ("out_of_reach", "late", "no_budget", "no_room", "passed_over")


def true_delays_s(scenario, world, slot, user, backlogs, table):
    """Of each option, from the paper's equations."""
    delays_s = [np.inf]
    for place, variant, bandwidth, compute in list(
        zip(table.place, table.variant, table.bandwidth_hz, table.compute_hz, strict=True)
    )[1:]:
        cycles = world.cycles[slot, user] * scenario.variants.cycles_factor[variant]
        if place == 1:
            delays_s.append(cycles / world.device_hz[user])
            continue
        server, bits = (
            place - 2,
            world.data_bits[slot, user] * scenario.variants.data_factor[variant],
        )
        snr = 0.2 * world.gain[slot + 1, user, server] / (10**-20.4 * bandwidth)
        queued = world.load_cycles[slot + 1, server] + backlogs[server]
        upload_s = bits / max(bandwidth * np.log2(1 + snr), 1e-9)
        delays_s.append(upload_s + queued / scenario.capacity.compute_hz + cycles / compute)
    return np.array(delays_s)


def causes_in_a_plain_loop(name, scenario):
    env = gym.make("AegisOffload-v0", scenario=scenario.replace(servers={}), **env_kwargs(name))
    steps, _ = rollout(env, acting(make_policy(name, env, seed=3)), 3)
    scenario, world, causes = env.unwrapped.scenario, env.unwrapped.world, {}
    backlogs, budgets = np.zeros(scenario.servers.count), np.full(scenario.n_users, 0.4)
    for slot, (observation, _, _, info) in enumerate(steps):
        table = options(observation, scenario)
        fits = np.ones(table.place.size, bool)
        for key in ("bandwidth_hz", "compute_hz"):
            used = np.array([info[key][info["place"] == place].sum() for place in table.place])
            fits &= used + getattr(table, key) <= getattr(scenario.capacity, key) + 1
        for user in np.flatnonzero(world.active[slot] & ~info["on_time"]):
            delays_s = true_delays_s(scenario, world, slot, user, backlogs, table)
            in_time = delays_s <= world.deadline_s[slot, user]
            within = in_time & ((table.risk[user] <= budgets[user]) | (not scenario.enforce_budget))
            holds = (
                not in_time.any(),
                info["place"][user],
                not within.any(),
                not fits[within].any(),
                1,
            )
            causes[slot + 1, user] = CAUSES[list(map(bool, holds)).index(True)]
        backlogs, budgets = info["backlog_cycles"], info["budget"]
    return causes, world


@pytest.mark.parametrize("scenario", [CROWDED, OFFLOAD], ids=["paper", "offload"])
def test_each_task_has_the_cause_of_a_plain_loop(scenario, workdir, no_report):
    names, seen = ["aegis", "aegis-no-budget", "random"], set()
    given = {"scenario": scenario, "seeds": 1, "first_seed": 3, "log_tasks": True, "out": "out"}
    episodes = evaluate(names, explain=True, **given).set_index("policy")
    tasks = pd.read_csv("out/tasks.csv.gz")
    for name in names:
        causes, world = causes_in_a_plain_loop(name, scenario)
        logged = tasks[tasks["policy"] == name].set_index(["slot", "user"])["cause"].dropna()
        assert logged.to_dict() == causes
        lost = Counter()
        for (_slot, user), cause in causes.items():
            lost[cause] += world.weight[user]
        assert [episodes[f"lost_{one}"][name] for one in CAUSES] == [lost[one] for one in CAUSES]
        seen |= set(causes.values())
    assert seen == set(CAUSES)
    assert tasks["repaired"].groupby(tasks["policy"]).any().tolist() == [False, False, True]
    admitted = tasks.dropna(subset="risk")
    assert admitted["predicted_risk"].tolist() == pytest.approx(admitted["risk"].tolist())
    used = admitted[admitted["policy"] == "aegis"]["bandwidth_hz"].sum() / scenario.n_slots
    assert episodes["bandwidth_used"]["aegis"] == pytest.approx(used / scenario.total_bandwidth_hz)


def last_open(_rows, action_masks):
    return (action_masks * np.arange(action_masks.shape[-1])).argmax(-1)


POLICIES = {
    "paper": {
        "continuous": "equal-share",
        "ceiling": "ceiling",
        "by task": Agent(last_open, env_id="AegisEdgeTasks-v0"),
        "own estimate": Agent("aegis", rules={"estimate": {"delay_slots": 3}}),
    },
    "offload": {
        "random": "random",
        "alone": Agent(last_open, per_user=True),
        "by task": Agent(lambda _: [2, 1, 2, 2], env_id="AegisOffloadTasks-v0"),
        "thrifty": Agent("aegis", rules={"reward": {"energy_price_per_j": 2}}),
    },
}


@pytest.mark.parametrize("problem", POLICIES)
def test_what_was_offered_less_the_losses_is_the_return(problem):
    given = {"scenario": CROWDED if problem == "paper" else OFFLOAD, "seeds": 2}
    plain, episodes = (evaluate(POLICIES[problem], explain=one, **given) for one in (False, True))
    pd.testing.assert_frame_equal(episodes[plain.columns], plain)
    earned = episodes["offered"] - episodes.filter(like="lost_").sum(axis=1)
    assert earned.tolist() == pytest.approx(episodes["return"].tolist(), rel=1e-12)
    assert episodes.groupby("seed")["offered"].nunique().tolist() == [1, 1]


@pytest.mark.filterwarnings("ignore:.*runs as Python")
def test_the_account_does_not_change_the_draws_of_a_users_function():
    def risk(delay_s, deadline_s):
        return min(1.0, np.random.uniform(0.1, 0.5) * delay_s / deadline_s)  # noqa: NPY002

    given = {"scenario": CROWDED.replace(budget={"risk_function": risk}), "seeds": 2}
    plain, episodes = (evaluate(["aegis"], explain=one, **given) for one in (False, True))
    pd.testing.assert_frame_equal(episodes[plain.columns], plain)


def test_the_report_says_why_and_the_periods_add_up(workdir, capsys):
    (workdir / "my.json").write_text(json.dumps(SMALL | {"n_users": 20}))
    command = [
        "--scenario",
        "my.json",
        "--seeds",
        "4",
        "--policies",
        "aegis",
        "--agents",
        "x=random",
    ]
    main([*command, "--out", "plain"])
    assert "add --explain" in " ".join(capsys.readouterr().out.split())
    assert not (workdir / "plain/replay.html").exists()
    main([*command, "--explain", "--headline", "lost_passed_over", "--out", "out"])
    means = pd.read_csv("out/episodes.csv").groupby("policy").mean(numeric_only=True)
    more = means.loc["x"] - means.loc["aegis"]
    printed = " ".join(capsys.readouterr().out.split())
    assert f"In return, it is {-more['return']:.0f} behind aegis: it loses " in printed
    assert "reach Late budget room over" in printed
    assert f"{more['lost_passed_over']:.0f} more to tasks passed over" in printed
    periods = pd.read_csv("out/tables/account-by-period-differences.csv")
    assert periods["period"].tolist() == ["before stress", "during stress", "after stress"]
    for cause in CAUSES:
        assert periods[f"lost_{cause}_mean"].sum() == pytest.approx(more[f"lost_{cause}"])
    (env := make(**SMALL | {"n_users": 20})).reset(seed=0)
    world = env.unwrapped.world
    first = json.loads((workdir / "out/journal.jsonl").read_text().splitlines()[0])
    assert first["account"]["during"]["offered"] == (world.active[4:8] @ world.weight).sum()
    assert 'href="replay.html"' in (workdir / "out/report.html").read_text()
    with pytest.raises(ValueError, match="needs --explain"):
        evaluate(["aegis"], headline="lost_late")


def test_the_account_says_behind_only_if_the_interval_excludes_zero(workdir, capsys, no_report):
    (workdir / "my.json").write_text(json.dumps(SMALL | {"n_users": 20}))
    study = ["--scenario", "my.json", "--seeds", "3", "--explain", "--out", "out"]
    main([*study, "--policies", "aegis", "aegis-no-budget", "--agents", "mine=planner"])
    returns = pd.read_csv("out/episodes.csv").groupby("policy")["return"].apply(np.array)
    gaps = returns["mine"] - returns["aegis"]
    half_width = 4.303 * gaps.std(ddof=1) / 3**0.5
    assert 0 < abs(gaps.mean()) < half_width
    printed = " ".join(capsys.readouterr().out.split())
    assert (
        f"It is inconclusive against aegis ({gaps.mean():+.0f} ± {half_width:.0f}): it" in printed
    )
    assert not re.search(r"behind|ahead|(?<!\d)\.0±", printed)


def test_under_a_users_reward_the_account_is_in_weight(workdir):
    scenario = OFFLOAD.replace(reward={"function": lambda task: 3.0 * task.on_time}, stress=None)
    policies = {"aegis": "aegis", "mine": Agent("random")}
    episodes = evaluate(policies, scenario=scenario, seeds=2, explain=True, out="out")
    assert (episodes["lost_energy"] == 0).all()
    page = (workdir / "out/report.html").read_text()
    assert "It is not the return" in page
    assert "In weight, and not in your reward, it is" in page
