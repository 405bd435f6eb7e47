"""Every episode starts from the user's objects as they were given."""

import importlib
import sys

import numpy as np
import pytest
from agent_helpers import trained
from helpers import SMALL, acting, make, make_offload, metrics_of, rollout, small_offload

from aegis_agents import Agent, env_kwargs, evaluate, make_policy
from aegis_agents.commands import record
from aegis_gym import Scenario

pytestmark = pytest.mark.filterwarnings("ignore::aegis_gym.model.parts.SlowPartWarning")
BASE = Scenario(**SMALL, tasks={"user_activity": 0.9})


def returns(policies, scenario, **options):
    episodes = evaluate(policies, scenario=scenario, seeds=2, **options)
    return episodes.groupby("policy")["return"].apply(list).to_dict()


def own_loop(new_scenario, name="aegis"):
    envs = [make(scenario=new_scenario(), **env_kwargs(name)) for _ in range(2)]
    runs = [(env, acting(make_policy(name, env)), seed) for seed, env in enumerate(envs)]
    return pytest.approx([metrics_of(*run)["return"] for run in runs])


class RunningMean:
    def __init__(self):
        self.total, self.count = 0.0, 0

    def __call__(self, gain, load_cycles, scenario):
        self.total, self.count = self.total + gain[-1], self.count + 1
        return self.total / self.count, load_cycles[-1]


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_predictor_with_a_memory_meets_each_world_anew(jobs):
    given = RunningMean()
    found = returns(
        {"a": "aegis", "b": "aegis"}, BASE.replace(estimate={"function": given}), jobs=jobs
    )
    assert found["a"] == found["b"]
    assert found["a"] == own_loop(lambda: BASE.replace(estimate={"function": RunningMean()}))
    assert given.count == 0


def test_a_reward_that_draws_has_one_value_for_a_seed():
    scenario = BASE.replace(reward={"function": lambda t: t.on_time * np.random.rand()})  # noqa: NPY002
    found = returns({"a": "slo-edge", "b": "slo-edge"}, scenario)
    assert found["a"] == found["b"] == returns(["slo-edge"], scenario, jobs=2)["slo-edge"]
    assert len(set(found["a"])) == 2


def test_a_state_that_cannot_be_copied_stops_the_evaluation(monkeypatch):
    monkeypatch.setattr(np, "calls_so_far", [], raising=False)

    def counting(gain, load_cycles, scenario):
        np.calls_so_far.append(1)
        return gain[-1] / len(np.calls_so_far), load_cycles[-1]

    with pytest.raises(
        ValueError, match=r"estimate.function \(.*counting\) does not give the same"
    ):
        returns(["aegis"], BASE.replace(estimate={"function": counting}))


def test_a_constant_on_an_installed_module_is_not_lost_in_a_worker(monkeypatch):
    monkeypatch.setattr(np, "euler_gamma", 3.0)
    scenario = BASE.replace(reward={"function": lambda t: t.on_time * np.euler_gamma})
    with pytest.warns(UserWarning, match="running slo-edge in this process"):
        found = returns(["slo-edge"], scenario, jobs=2)["slo-edge"]
    thrice = BASE.replace(reward={"function": lambda t: t.on_time * 3.0})
    assert found == own_loop(lambda: thrice, "slo-edge")


@pytest.fixture
def lab(workdir, monkeypatch):
    """A folder with no __init__.py."""
    (workdir / "lab").mkdir()
    (workdir / "lab/config.py").write_text("PRIZE = 1.0\n")
    monkeypatch.syspath_prepend(workdir)
    yield workdir / "lab"
    for name in [name for name in sys.modules if name.split(".")[0] == "lab"]:
        del sys.modules[name]


def test_a_constant_that_changes_between_evaluations_counts(lab):
    package = importlib.import_module("lab.config") and sys.modules["lab"]
    scenario = BASE.replace(reward={"function": lambda t: t.on_time * package.config.PRIZE})
    before = returns(["slo-edge"], scenario)["slo-edge"]
    package.config.PRIZE = 3.0
    assert returns(["slo-edge"], scenario)["slo-edge"] == [3 * one for one in before] != before


def test_stored_episodes_are_not_reused_after_an_imported_helper_was_edited(lab, no_report):
    def reward(task):
        from lab.config import PRIZE

        return task.on_time * (PRIZE if task.delay_s > 0.1 else 1.0)

    scenario = BASE.replace(reward={"function": reward})
    first = returns(["slo-edge"], scenario, out="out")
    assert returns(["slo-edge"], scenario, out="out") == first
    (lab / "config.py").write_text("PRIZE = 30.0\n")
    sys.modules.pop("lab.config", None)
    with pytest.raises(ValueError, match="out"):
        returns(["slo-edge"], scenario, out="out")


def test_an_agent_decides_by_its_own_reward_and_is_judged_by_the_scenarios():
    scenario, rules = small_offload(), {"reward": {"energy_price_per_j": 20}}
    rows = {"usual": "lookahead", "thrifty": Agent("lookahead", rules=rules)}
    usual, thrifty = evaluate(rows, scenario=scenario, seeds=1).to_dict("records")
    act = acting(make_policy("lookahead", scenario.replace(**rules)))
    steps, _ = rollout(make_offload(scenario=scenario), act)
    assert thrifty["return"] == pytest.approx(sum(step[2] for step in steps))
    assert thrifty["energy_per_task_j"] < usual["energy_per_task_j"]


def halved(gain, load_cycles, scenario):
    return gain[-1] / 2, load_cycles[-1]


def test_a_live_model_names_all_that_its_training_scenario_had():
    model = trained(make(scenario=BASE, estimate={"function": halved}, budget={"eta": 0.4}))
    with pytest.warns(UserWarning, match=r"(?s)(?=.*estimate\.function)(?=.*budget\.eta)"):
        evaluate({"mine": model}, scenario=BASE, seeds=1)


def test_recording_with_a_part_says_how_to_recover_the_environment(workdir, monkeypatch, capsys):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(workdir / "data"))
    (workdir / "own_reward.py").write_text(
        f"scenario = dict({SMALL}, reward={{'function': lambda task: task.on_time}})"
    )
    record.main(["--scenario", "own_reward.py:scenario", "--episodes", "1"])
    assert "recover_environment(" in "".join(capsys.readouterr())
