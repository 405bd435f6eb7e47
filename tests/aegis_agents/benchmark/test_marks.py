"""The report assures only what is so, and a stored result is never stale."""

import json
import sys
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from helpers import SMALL, make_tasks, metrics_of, python

from aegis_agents import Agent, evaluate
from aegis_agents.commands.evaluate import main

BUSY = SMALL | {"n_users": 20}
TASKS = "AegisEdgeTasks-v0"


class Shows(gym.Wrapper):
    """The observation becomes one number, which `read` takes from the last step."""

    def __init__(self, env, read):
        super().__init__(env)
        self.read, self.memory = read, {}

    def reset(self, **keywords):
        self.memory = {}
        return 0.0, self.env.reset(**keywords)[1]

    def step(self, action):
        _, reward, terminated, truncated, info = self.env.step(action)
        return self.read(self, reward, info), reward, terminated, truncated, info


def delays_of_earlier_slots(env, reward, info):
    env.memory[info["slot"]] = env.memory.get(info["slot"], 0) + info["delay_s"]
    return env.memory.get(info["slot"] - 1, 0)


def by_digits(number):
    return 22 + int(1000 * number + 0.5) % 3


@pytest.mark.parametrize(
    ("read", "labels"),
    [
        (lambda env, reward, info: info["delay_s"], ["sees outcomes"]),
        (lambda env, reward, info: float(reward > 0), ["sees outcomes"]),
        (lambda env, reward, info: info["cost"], []),
        (delays_of_earlier_slots, []),
        (lambda env, reward, info: np.random.default_rng().random(), ["may see outcomes"]),
    ],
    ids=["delay", "reward", "predicted risk", "earlier slots", "unrepeatable"],
)
def test_an_agent_that_sees_outcomes_keeps_its_score_and_is_marked(
    workdir, no_report, read, labels
):
    agent = Agent(by_digits, lambda env: Shows(env, read), env_id=TASKS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        episodes = evaluate({"mine": agent}, scenario=BUSY, seeds=1, out="out")
    marks = json.loads((workdir / "out/run.json").read_text())["policies"]["mine"]["marks"]
    if labels == ["may see outcomes"]:
        assert marks.pop()["label"] == "does not repeat"
    assert [(mark["label"], mark["outside_bound"]) for mark in marks] == [(k, True) for k in labels]
    assert sum("the bound does not hold" in str(one.message) for one in caught) == len(labels)
    if labels != ["may see outcomes"]:
        own = metrics_of(Shows(make_tasks(**BUSY), read), by_digits)
        assert episodes["return"][0] == own["return"]


def test_an_agent_that_raises_in_the_check_for_outcomes_has_not_passed_it():
    class OnlyEvaluationSeeds(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            assert seed < 100
            return self.env.reset(seed=seed, options=options)

    agent = Agent(lambda _: 22, OnlyEvaluationSeeds, env_id=TASKS)
    with pytest.warns(UserWarning, match="raised an exception in a trial.*bound does not hold"):
        assert len(evaluate([agent], scenario=SMALL, seeds=1)) == 1


def test_an_agent_with_its_own_estimate_is_still_checked_for_outcomes():
    def wrap(env):
        return Shows(env, lambda env, reward, info: info["delay_s"])

    agent = Agent(by_digits, wrap, {"estimate": {"method": "ewma"}}, env_id=TASKS)
    with pytest.warns(UserWarning, match="sees outcomes"):
        evaluate([agent], scenario=BUSY, seeds=1)


def test_a_wrapper_that_reads_the_true_world_is_marked():
    def next_load(env, reward, info):
        env.memory["slot"] = env.memory.get("slot", 0) + 1
        return env.unwrapped.world.load_cycles[min(env.memory["slot"] + 1, 12)] / 1e11

    agent = Agent(lambda load: np.full(8, load), lambda env: Shows(env, next_load))
    with pytest.warns(UserWarning, match="sees outcomes"):
        evaluate([agent], scenario=SMALL, seeds=1)


def test_a_run_that_fails_on_every_seed_is_not_counted(workdir):
    runs = [Agent(lambda _: np.ones(8)), Agent(lambda _: 1 / 0), Agent(lambda _: np.zeros(8))]
    with pytest.warns(UserWarning, match="run 1. failed"):
        evaluate({"Ours": runs}, scenario=SMALL, seeds=2, out="out")
    caption = (workdir / "out/tables/return.md").read_text()
    assert "Ours has 2 runs" in caption
    assert "pools as few as 2 of its 3 runs" in caption
    assert pd.read_csv("out/tables/return.csv")["marks"].tolist() == ["missing runs"]


MEASURE = """
import functools
import numpy as np
import limits
LEVELS = {"late": np.array([1000.0])}

class Rule:
    slack = 2000

@functools.cache
def helper(factor=3000):
    return factor

def measure(tasks):
    import later
    most = min(5000, LEVELS["late"][0], Rule.slack, helper(), limits.MOST, later.MOST)
    return sum(delay > most for delay in tasks["delay_s"] if "x" in {"x", "y", "z"})
"""


@pytest.mark.parametrize("number", ["1000", "2000", "3000", "5000", "6000", "7000"])
def test_an_edited_measure_is_another_run_though_its_value_is_the_same(
    workdir, monkeypatch, capsys, no_report, number
):
    def run(old, new):
        for name, text in (("m", MEASURE), ("limits", "MOST = 6000"), ("later", "MOST = 7000")):
            (workdir / f"{name}.py").write_text(text.replace(old, new))
            monkeypatch.delitem(sys.modules, name, raising=False)
        main(["--policies", "aegis", "--seeds", "1", "--measures", "m.py:measure", "--out", "out"])

    run("", "")
    run("import limits", "# A comment.\nimport limits")
    with pytest.raises(SystemExit):
        run(number, f"1{number}")
    assert "digests.measures" in capsys.readouterr().err


def test_a_functions_digest_is_the_same_in_every_process(workdir):
    (workdir / "limits.py").write_text("MOST = 1")
    code = MEASURE + "from aegis_agents.support.user_objects.recognising import *\n"
    code += "print(fingerprint(measure))"
    assert len({python("-c", code, cwd=workdir, PYTHONHASHSEED=k).stdout for k in "12"}) == 1


def test_an_edited_agent_is_another_run_though_its_trial_episode_is_the_same(workdir, no_report):
    def agent(limit):
        return {"mine": Agent(lambda seen: np.full(8, 1 if seen.max() < limit else -1))}

    for _ in range(2):
        evaluate(agent(100), scenario=SMALL, seeds=1, out="out")
    with pytest.raises(ValueError, match=r"mine\.fingerprint"):
        evaluate(agent(200), scenario=SMALL, seeds=1, out="out")
