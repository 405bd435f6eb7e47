"""The account agrees with a plain loop, and adds up for every kind of policy."""

import json
import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from account_helpers import CAUSES, CROWDED, OFFLOAD, SEED, failed_tasks
from helpers import SMALL, make

from aegis_agents import Agent, evaluate
from aegis_agents.commands.evaluate import main


@pytest.mark.parametrize("scenario", [CROWDED, OFFLOAD], ids=["paper", "offload"])
def test_each_task_has_the_cause_of_a_plain_loop(scenario, workdir, no_report):
    names, seen = ["aegis", "aegis-no-budget", "random"], set()
    given = {"scenario": scenario, "seeds": 1, "first_seed": SEED, "log_tasks": True, "out": "out"}
    episodes = evaluate(names, explain=True, **given).set_index("policy")
    tasks = pd.read_csv("out/tasks.csv.gz")
    for name in names:
        failed = failed_tasks(name, scenario)
        causes = {at: task.cause for at, task in failed.items()}
        logged = tasks[tasks["policy"] == name].set_index(["slot", "user"])["cause"].dropna()
        assert logged.to_dict() == causes
        lost = Counter()
        for task in failed.values():
            lost[task.cause] += task.weight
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
