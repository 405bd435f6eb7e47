"""An evaluation on a real system."""

import json
import re
from functools import partial

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from agent_helpers import ShowsReward, last_open, one, trained
from gymnasium.wrappers import FrameStackObservation
from helpers import ROOT, SMALL, TRAINING_SEED, make, make_tasks, small_offload
from model_helpers import with_models
from stable_baselines3.common.vec_env import VecNormalize
from system_helpers import OWN_PARTS, Fixed, Mirror

from aegis_agents import Agent, evaluate, make_vec_env
from aegis_agents.commands.evaluate import main
from aegis_gym import Scenario, decode_observation

ONLY_MEASURED = ["simulated_return", "outcomes_right"]


def assert_mirrored(policies, scenario, **options):
    simulated = evaluate(policies, scenario=scenario, seeds=2, **options)
    measured = evaluate(policies, scenario=scenario, seeds=2, system=Mirror, **options)
    pd.testing.assert_frame_equal(measured.drop(columns=ONLY_MEASURED), simulated)
    assert measured["simulated_return"].tolist() == simulated["return"].tolist()
    assert set(measured["outcomes_right"].dropna()) == {1}
    return measured


@pytest.mark.parametrize(
    ("scenario", "policies"),
    [
        (SMALL, ["aegis", "aegis-no-budget", "equal-share", "random", "planner", "ppo-general"]),
        (small_offload(), ["aegis-priced", "lookahead", "random", "offload-ppo", "users-ppo"]),
        (small_offload(**OWN_PARTS), ["aegis", "aegis-priced"]),
        (with_models(), ["aegis", "lookahead", "equal-share"]),
    ],
    ids=["paper", "offload", "own parts", "models"],
)
def test_built_ins_and_shipped_agents_score_on_a_mirror_as_in_the_simulator(scenario, policies):
    assert_mirrored(policies, scenario)


def stacked(env):
    return FrameStackObservation(env, 2)


def test_users_agents_of_each_form_score_on_a_mirror_as_in_the_simulator():
    agents = {
        "stacked": Agent(trained(stacked(make(**SMALL))), wrap=stacked),
        "normalised": trained(VecNormalize(one(make(**SMALL)))),
        "tasks": trained(make_tasks(**SMALL), "MaskablePPO"),
        "alone": Agent(last_open, per_user=True),
        "sees its reward": Agent(by_reward, per_user=True, wrap=ShowsReward, reward="own"),
    }
    assert (assert_mirrored(agents, SMALL).groupby("policy")["ar"].max() > 0).all()


def by_reward(rows, action_masks):
    return last_open(rows, action_masks) * (rows[:, -1] <= 0)


def model_gap(tasks):
    return (tasks["delay_s"] - tasks["model_delay_s"]).mean()


def test_the_task_log_and_a_measure_get_the_models_delay(tmp_path):
    given = {"scenario": small_offload(), "seeds": 1, "log_tasks": True}
    evaluate(["random"], **given, out=tmp_path / "simulated")
    rows = evaluate(
        ["random"],
        **given,
        measures={"model_gap": model_gap},
        system=partial(Mirror, extra_s=0.01),
        out=tmp_path / "measured",
    )
    simulated, measured = (
        pd.read_csv(tmp_path / name / "tasks.csv.gz") for name in ("simulated", "measured")
    )
    for name in ("upload_s", "queue_s", "compute_s", "delay_s"):
        np.testing.assert_array_equal(measured[f"model_{name}"], simulated[name])
    assert measured[["upload_s", "queue_s", "compute_s"]].isna().all(axis=None)
    assert rows["model_gap"].item() == pytest.approx(0.01)


def test_one_system_plays_all_policies_seed_by_seed_and_no_trial():
    made = []

    def factory(scenario):
        made.append(Fixed(scenario))
        return made[-1]

    policies = {"aegis": "aegis", "mine": trained(VecNormalize(one(make(**SMALL))))}
    with pytest.warns(UserWarning, match="jobs and cluster have no effect"):
        evaluate(policies, scenario=SMALL, seeds=3, first_seed=5, jobs=2, system=factory)
    (system,) = made
    assert system.seeds == [5, 5, 6, 6, 7, 7]
    assert system.calls.count("serve") == 6 * SMALL["n_slots"]
    assert system.calls.index("close") == len(system.calls) - 1


def test_each_setting_gets_its_own_system_after_the_last_one_was_closed():
    events = []

    class Noting(Fixed):
        def __init__(self, scenario):
            super().__init__(scenario)
            events.append(scenario.n_users)

        def close(self):
            events.append("closed")

    evaluate(["aegis"], scenario=SMALL, users=[2, 3], seeds=1, system=Noting)
    assert events == [2, "closed", 3, "closed"]


@pytest.mark.parametrize(
    ("fault", "raised", "words"),
    [
        (OSError("the radio is off"), ValueError, "while random played seed 1.*the radio is off"),
        ({"delay_s": -1}, ValueError, "delay_s = -1 for user . in slot 3"),
        (KeyboardInterrupt(), KeyboardInterrupt, None),
    ],
)
def test_after_a_failure_the_same_call_plays_only_what_is_missing(tmp_path, fault, raised, words):
    made = []

    def factory(scenario):
        made.append(Fixed(scenario, {} if made else {("serve", 3 * SMALL["n_slots"] + 3): fault}))
        return made[-1]

    run = partial(evaluate, ["aegis", "random"], scenario=SMALL, seeds=3)
    with pytest.raises(raised, match=words):
        run(system=factory, out=tmp_path)
    rows = run(system=factory, out=tmp_path)
    assert [system.seeds for system in made] == [[0, 0, 1, 1], [1, 2, 2]]
    assert [system.calls.count("close") for system in made] == [1, 1]
    assert rows["return"].tolist() == run(system=Fixed)["return"].tolist()
    run(system=factory, out=tmp_path)
    assert len(made) == 2


def test_a_folder_never_mixes_the_simulator_and_two_systems(tmp_path, no_report):
    run = partial(evaluate, ["aegis"], scenario=SMALL, seeds=1, out=tmp_path)
    run(system=Fixed)
    for other in (None, Mirror):
        with pytest.raises(ValueError, match="system"):
            run(system=other)


def test_an_agent_that_fails_does_not_stop_the_others(tmp_path):
    def picky(observation):
        if np.ptp(decode_observation(observation, Scenario(**SMALL)).gain) == 0:
            raise RuntimeError("I have never seen this")
        return np.ones(8)

    with pytest.warns(UserWarning, match="picky failed on seed 0, 1 .*never seen this"):
        evaluate([Agent(picky), "aegis"], scenario=SMALL, seeds=2, system=Fixed, out=tmp_path)
    assert pd.read_csv(tmp_path / "episodes.csv")["policy"].tolist() == ["aegis"] * 2


def unreachable(scenario):
    raise AssertionError("the system was made")


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"policies": ["aegis", "bound"]}, "bound.* reads the true world"),
        ({"policies": ["ceiling"]}, "ceiling.* reads the true world"),
        ({"explain": True}, "explain needs the outcome"),
        ({"suite": True, "scenario": None}, "the suite .* cannot run on a real system"),
        ({"scenario": SMALL | {"estimate": {"method": "perfect"}}}, '"perfect" reads the coming'),
        (
            {"policies": [Agent(by_reward, per_user=True, wrap=ShowsReward, reward="difference")]},
            'seems to read the reward "difference"',
        ),
        ({"system": Fixed()}, "system=lambda scenario"),
    ],
)
def test_what_needs_the_truth_is_refused_before_the_system_starts(options, error):
    usual = {"policies": ["aegis"], "scenario": SMALL, "seeds": 1, "system": unreachable}
    with pytest.raises(ValueError, match=error):
        evaluate(**usual | options)


def test_the_command_leaves_the_bound_out_with_a_note(workdir, capsys):
    (workdir / "my.json").write_text(json.dumps(SMALL))
    system = f"{ROOT / 'tests/system_helpers.py'}:Fixed"
    main(["--scenario", "my.json", "--seeds", "1", "--system", system, "--out", "out"])
    printed = capsys.readouterr()
    assert "measured on a real system (system_helpers.py:Fixed)" in printed.out
    assert "reads the true world" in printed.out + printed.err
    policies = json.loads((workdir / "out/run.json").read_text())["policies"]
    assert "aegis" in policies
    assert not {"bound", "ceiling"} & set(policies)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("def make(scenario): raise OSError('no route')", "failed to start.*no route"),
        ("def make(scenario): raise SystemExit(3)", "failed to start"),
        ("def make(): pass", "failed to start.*takes 0 positional"),
        ("def make(scenario): pass", "lacks reset"),
        ("make = 3", "must be a class or a function"),
        ("def other(scenario): pass", "make"),
        ("def make(", "mine.py"),
    ],
)
def test_a_wrong_system_gives_one_line_and_no_traceback(workdir, capsys, source, words):
    (workdir / "mine.py").write_text(source)
    with pytest.raises(SystemExit, match="2"):
        main(["--policies", "aegis", "--users", "2", "--system", "mine.py:make"])
    assert re.search(f"error: .*{words}", capsys.readouterr().err)


def test_an_agent_goes_on_training_on_a_system_and_is_then_evaluated_without_it():
    model = trained(make(**SMALL))
    before = model.policy.parameters_to_vector()
    system = Fixed()
    for env in (
        gym.make("AegisEdge-v0", **SMALL, system=lambda _: system),
        make_vec_env(1, SMALL, system=lambda _: system),
    ):
        model.set_env(env)
        model.get_env().seed(TRAINING_SEED)
        served = system.calls.count("serve")
        model.learn(16)
        assert system.calls.count("serve") == served + 16
        calls = list(system.calls)
        evaluate([model], scenario=SMALL, seeds=1)
        assert system.calls == calls
    assert not np.array_equal(model.policy.parameters_to_vector(), before)


def test_the_system_keeps_its_own_torch_threads():
    seen = set()

    class Threaded(Fixed):
        def __init__(self, scenario):
            super().__init__(scenario)
            torch.set_num_threads(3)

        def serve(self, grants):
            seen.add(torch.get_num_threads())
            return super().serve(grants)

    threads = torch.get_num_threads()
    try:
        evaluate([trained(make(**SMALL))], scenario=SMALL, seeds=1, system=Threaded)
    finally:
        torch.set_num_threads(threads)
    assert seen == {3}
