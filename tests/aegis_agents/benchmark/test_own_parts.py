"""Policies, the bound and the evaluation with a user's own parts."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from helpers import DEFAULT_POLICIES, SMALL, acting, make, metrics_of, play

from aegis_agents import Agent, evaluate, make_policy, train
from aegis_agents.commands.evaluate import main
from aegis_gym import Scenario

BASE = Scenario(**SMALL).replace(n_users=14, capacity={"bandwidth_hz": 20e6})
PARTS = {
    "rate": {"channel": {"rate_function": lambda b, snr: 0.6 * b * math.log2(1 + snr)}},
    "risk": {"budget": {"risk_function": lambda d, deadline: min(1.0, (d / deadline) ** 3 / 2)}},
    "refill": {"budget": {"refill_function": lambda budget, full, gate, risk: 0.02 + 0.1 * gate}},
    "reward": {
        "reward": {"function": lambda t: t.on_time * (2 - t.delay_s) - 0.3 * (not t.admitted)}
    },
    "estimate": {"estimate": {"method": "ewma", "delay_slots": 2}},
}
REFUSED = {
    "risk": {"ppo-general", "lookahead", "lookahead-safe"},
    "refill": {"aegis-fixed-refill", "ppo-general", "lookahead", "lookahead-safe"},
    "reward": {"ppo", "ppo-prices", "ppo-general", "lookahead", "lookahead-safe"},
}


def halved(gain, load_cycles, scenario):
    return gain[-1] / 2, load_cycles[-1]


@pytest.mark.filterwarnings("ignore:leaving out")
@pytest.mark.parametrize("part", PARTS)
def test_every_built_in_uses_a_part_or_is_refused_and_the_bound_holds(part):
    scenario = BASE.replace(**PARTS[part])
    episodes = evaluate(scenario=scenario, seeds=8)
    assert set(DEFAULT_POLICIES) - set(episodes["policy"]) == REFUSED.get(part, set())
    for name in REFUSED.get(part, ()):
        with pytest.raises(ValueError, match=f"{name}: .*function"):
            make_policy(name, scenario)
    keeping = episodes[
        episodes["budget_violation"].groupby(episodes["policy"]).transform("max") == 0
    ]
    best = keeping.query("policy != 'ceiling'").groupby("policy")["return"].mean().max()
    assert best < episodes.query("policy == 'bound'")["return"].mean() < 1.35 * best
    for name in ("aegis", "aegis-exact", "planner"):
        steps, papers = play(name, scenario=scenario)[1], make_policy(name, BASE)
        assert not any(step[3]["repairs"] for step in steps)
        if part in ("rate", "risk", "reward"):
            assert not all(np.array_equal(papers.predict(s[0])[0], s[1]) for s in steps)


def test_the_bound_is_refused_if_more_budget_can_be_worse():
    scenario = BASE.replace(budget={"refill_function": lambda b, full, gate, z: 1.0 * (b < 0.3)})
    with pytest.raises(ValueError, match=r"bound: .*budget"):
        evaluate(["bound"], scenario=scenario, seeds=1)


def test_an_agents_own_estimate_is_a_marked_row_on_the_same_worlds(workdir):
    def factory(env):
        return make_policy("aegis", env)

    own = {"estimate": {"function": halved}}
    policies = {
        "aegis": "aegis",
        "mine": Agent("aegis", rules=own),
        "made": Agent(f"{__file__}:aegis_factory", rules=own),
        "richer": Agent("aegis", rules={"budget": {"maximum": 2}}),
        "bolder": Agent("aegis", rules={"scheduler": {"gamma": 0}}),
    }
    returns = evaluate(policies, scenario=BASE, seeds=2, jobs=2, out="out").groupby("policy")[
        "return"
    ]
    for name, agent in list(policies.items())[1:]:
        env = make(scenario=BASE, **agent.rules)
        expected = [metrics_of(env, acting(factory(env)), seed)["return"] for seed in (0, 1)]
        assert returns.get_group(name).tolist() == pytest.approx(expected)
        assert returns.get_group("aegis").tolist() != pytest.approx(expected)
    marks = pd.read_csv("out/tables/return.csv", index_col="policy")["marks"].dropna()
    assert marks.to_dict() == {
        "mine": "own estimate",
        "made": "own estimate",
        "richer": "own budget",
    }
    page = (workdir / "out/report.html").read_text()
    assert "has its own estimate (estimate.function = halved). The bound does not hold" in page
    assert "with scheduler.gamma = 0" in page


def aegis_factory(env):
    return make_policy("aegis", env)


def test_an_edited_function_makes_another_run_and_redrawing_runs_no_code(workdir, no_report):
    source = (
        "def reward(task):\n    return {} * task.on_time\n"
        f"scenario = {SMALL} | {{{{'reward': {{{{'function': reward}}}}}}}}\n"
    ).replace(str(SMALL), str(SMALL).replace("{", "{{").replace("}", "}}"))
    words = [
        "--scenario",
        "edited.py:scenario",
        "--policies",
        "aegis",
        "--seeds",
        "1",
        "--out",
        "out",
    ]
    (workdir / "edited.py").write_text(source.format(2))
    main(words)
    assert (
        json.loads((workdir / "out/run.json").read_text())["scenario"]["reward"]["function"]
        == "reward"
    )
    (workdir / "edited.py").write_text(source.format(30))
    with pytest.raises(SystemExit):
        main(words)
    (workdir / "edited.py").write_text("raise SystemExit('it ran')")
    main(["--redraw", "out"])


def test_an_agent_folder_names_its_functions_and_asks_for_them(workdir):
    scenario = Scenario(**SMALL, **PARTS["reward"])
    folder = train("ppo", scenario=scenario, steps=1)
    assert "reward.function" in (folder / "agent.json").read_text()
    assert len(evaluate([folder], scenario=scenario, seeds=1)) == 1
    with pytest.warns(UserWarning, match="trained with reward.function.*file.py:name"):
        evaluate([folder], scenario=SMALL, seeds=1)


@pytest.mark.filterwarnings("error:.*was trained with")
def test_an_agents_own_rules_can_give_the_function_that_it_was_trained_with(workdir):
    own = {"estimate": {"function": halved}}
    folder = train("ppo", scenario=SMALL | own, steps=1)
    found = evaluate([Agent(folder, rules=own)], scenario=SMALL, seeds=1)
    assert found["return"][0] == evaluate([folder], scenario=SMALL | own, seeds=1)["return"][0]


def test_the_delay_of_the_estimate_can_be_swept():
    episodes = evaluate(["aegis"], sweep={"estimate.delay_slots": [0, 4]}, seeds=3)
    fresh, stale = episodes.groupby("estimate.delay_slots")["return"].mean()
    assert fresh == evaluate(["aegis"], seeds=3)["return"].mean() > stale
