"""Several runs, sweeps, latency, logs of tasks, the suite and offline data sets."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import SMALL, make, play

from aegis_agents import Agent, evaluate
from aegis_agents.benchmark.results.folder import read
from aegis_agents.benchmark.study import Study
from aegis_agents.commands import record
from aegis_agents.commands.evaluate import main
from aegis_agents.report.figures import trends
from aegis_agents.report.statistics import sample_of


def constant(entry):
    return Agent(lambda seen: np.full((len(seen) - 3) // 9 * 2, entry))


def test_runs_share_a_row_and_keep_their_numbers(workdir, capsys):
    for k, entry in ((1, 1), (2, 0.5), (10, 0)):
        (workdir / f"a={k}.py").write_text(f"make = lambda env: lambda _: [{entry}] * 8")
    (workdir / "s.json").write_text(json.dumps(SMALL))
    words = [f"Ours=a={k}.py:make" for k in (1, 2, 10)]
    options = ["--scenario", "s.json", "--seeds", "4", "--policies", "aegis", "random"]
    main([*options, "--agents", *words, "--reference", "planner", "--out", "out"])
    printed, found = " ".join(capsys.readouterr().out.split()), read(workdir / "out").episodes
    expected = evaluate(
        {"Ours": [constant(1), constant(0.5), constant(0)]}, scenario=SMALL, seeds=4
    )
    pd.testing.assert_frame_equal(found.query("policy == 'Ours'").reset_index(drop=True), expected)
    assert expected["run"].tolist() == [0] * 4 + [1] * 4 + [2] * 4
    planner = found.query("policy == 'planner'")["return"].to_numpy()
    differences = expected["return"].to_numpy().reshape(3, 4) - planner
    row = pd.read_csv("out/tables/return.csv", index_col="policy").loc["Ours"]
    assert row["difference_mean"] == pytest.approx(differences.mean())
    assert row["chance_of_beating"] == pytest.approx((np.sign(differences).mean() + 1) / 2)
    assert printed.startswith("Ours is ")
    assert f"planner (return {differences.mean():+.0f}" in printed
    main(["--redraw", "out", "--reference", "random"])
    assert "vs random" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("field", "values", "column", "last"),
    [
        (
            "capacity.bandwidth_hz",
            [9e6, 4e6],
            "capacity.bandwidth_hz",
            {"capacity": {"bandwidth_hz": 4e6}},
        ),
        (
            "tasks.deadline_s",
            ["1x", "0.5x"],
            "tasks.deadline_s_factor",
            {"tasks": {"deadline_s": (0.14, 0.41)}},
        ),
        (
            "stress.duration_slots",
            [1, 2],
            "stress.duration_slots",
            {"stress": {"start_slot": 5, "duration_slots": 2}},
        ),
    ],
)
def test_a_sweep_plays_each_value_and_is_a_column(field, values, column, last):
    swept = evaluate(["aegis"], scenario=SMALL, seeds=2, sweep={field: values})
    assert swept[column].tolist() == [float(str(v).rstrip("x")) for v in values for _ in "12"]
    alone = evaluate(["aegis"], scenario=SMALL | last, seeds=2)
    pd.testing.assert_frame_equal(swept.drop(columns=column)[2:].reset_index(drop=True), alone)


def test_several_scenarios_share_a_report(workdir):
    for name, eta in (("=mild", 0.1), ("harsh", 1)):
        (workdir / f"{name}.json").write_text(json.dumps(SMALL | {"budget": {"eta": eta}}))
    sweep = {"capacity.bandwidth_hz": [5e6, 1e7]}
    episodes = evaluate(
        ["aegis", "random"], scenario=["=mild.json", "harsh.json"], seeds=2, sweep=sweep, out="out"
    )
    assert episodes["scenario"].tolist() == (["=mild"] * 4 + ["harsh"] * 4) * 2
    assert ",'=mild," in (workdir / "out/episodes.csv").read_text()
    pd.testing.assert_frame_equal(read(workdir / "out").episodes, episodes)
    assert "Return by scenario, bandwidth" in (workdir / "out/report.html").read_text()


def test_latency_fairness_cost_and_the_log_of_tasks(workdir, no_report):
    def energy_j(tasks):
        return 0.2 * tasks["upload_s"].sum()

    options = {"out": "out", "log_tasks": True, "measures": {"energy_j": energy_j}}
    scenario = SMALL | {"n_users": 12}  # These users have different numbers of tasks.
    row = evaluate(["aegis"], scenario=scenario, seeds=2, **options).iloc[1]
    env, steps = play("aegis", 1, scenario)
    world, infos = env.unwrapped.world, [step[3] for step in steps]
    delays, on_time = (np.array([info[key] for info in infos]) for key in ("delay_s", "on_time"))
    tir = on_time.sum(axis=0) / world.active.sum(axis=0)
    assert row[["delay_mean_s", "delay_p95_s", "jain", "cost"]].tolist() == pytest.approx(
        [
            delays[delays > 0].mean(),
            np.percentile(delays[delays > 0], 95),
            tir.sum() ** 2 / (12 * (tir**2).sum()),
            sum(info["cost"] for info in infos),
        ]
    )
    tasks = pd.read_csv("out/tasks.csv.gz").query("seed == 1")
    assert len(tasks) == world.active.sum()
    assert tasks.query("outcome == 'on time'")["weight"].sum() == row["return"]
    sent = tasks.query("outcome != 'rejected'")
    snr = 0.2 * world.gain[sent["slot"], sent["user"]] / (10**-20.4 * sent["bandwidth_hz"])
    upload_s = sent["data_bits"] / (sent["bandwidth_hz"] * np.log2(1 + snr))
    np.testing.assert_allclose(sent["upload_s"], upload_s)
    np.testing.assert_allclose(sent["queue_s"], world.load_cycles[sent["slot"]] / 155e9)
    assert row["energy_j"] == pytest.approx(0.2 * upload_s.sum())
    assert not (workdir / "out/task-parts").exists()


def test_offloading_has_a_suite_of_its_own():
    grid = Study(scenarios=["offload"], suite=True).settings()
    assert len({one.model_dump_json() for one in grid.scenarios.values()}) == 10
    assert all(one.has_offloading for one in grid.scenarios.values())
    assert {one.servers.count for one in grid.scenarios.values()} == {1, 3, 8}
    with pytest.raises(ValueError, match='give only the scenario "offload"'):
        evaluate(["aegis"], suite=True, scenario="offload-one-server")


def test_the_suite_scores_those_who_play_all_of_it(workdir, capsys, monkeypatch):
    from aegis_gym.scenario import presets

    for name in presets.SUITE:  # The real ones are pinned; these are short.
        monkeypatch.setitem(presets.PRESETS, name, presets.PRESETS[name] | {"n_slots": 20})

    class FortyUsers:
        observation_space = make().observation_space

        def predict(self, observation):
            return np.zeros(80), None

    shares = Agent(constant(-0.9).model, rules={"allocation": "continuous"})
    policies = {"planner": "planner", "forty": FortyUsers(), "shares": shares}
    episodes = evaluate(policies, suite=True, seeds=6, out="out")
    means = episodes.groupby(["policy", "scenario"])["return"].mean().unstack(0)
    assert set(means.index[means["forty"].isna()]) == {"light", "crowded", "large"}
    scores = (means["planner"] - means["aegis"]) / (means["bound"] - means["aegis"])
    table = pd.read_csv("out/tables/suite.csv", index_col="policy")
    row = table.loc["planner"]
    assert row["score"] == pytest.approx(np.sort(scores)[2:8].mean())
    assert row["score_low"] < row["score"] < row["score_high"]
    assert (row["worst_scenario"], row["worst_score"]) == (
        scores.idxmin(),
        pytest.approx(scores.min()),
    )
    assert np.isnan(table["score"]["forty"])
    assert table["marks"].dropna().to_dict() == {"shares": "continuous shares"}
    assert "The bound does not hold for it." in (workdir / "out/tables/suite.md").read_text()
    assert (workdir / "out/figures/profile.png").exists()
    results = read(workdir / "out")
    (axes,) = trends.profile(results, sample_of(results)).figure.axes
    levels, shares_above = axes.lines[0].get_data()
    assert shares_above == pytest.approx([(scores > level).mean() for level in levels])


@pytest.mark.parametrize("policy", ["slo-edge", "mine.py:make"])
def test_a_recorded_data_set_recovers_its_environment_and_replays_exactly(
    workdir, monkeypatch, capsys, policy
):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(workdir / "data"))
    (workdir / "s.json").write_text(json.dumps(SMALL))
    (workdir / "mine.py").write_text("make = lambda env: lambda _: 2 * env.action_space.sample()")
    options = [
        "--policy",
        policy,
        "--scenario",
        "s.json",
        "--episodes",
        "2",
        "--dataset",
        "ours/a-v0",
    ]
    record.main(options)
    dataset = minari.load_dataset("ours/a-v0")
    env = dataset.recover_environment()
    assert env.unwrapped.scenario.enforce_budget == (policy != "slo-edge")
    with pytest.warns(UserWarning, match="for training"):
        expected = evaluate([policy], scenario=SMALL, first_seed=2_000_000, seeds=2)["return"]
    for episode, facts in zip(dataset, dataset.storage.get_episode_metadata([0, 1]), strict=True):
        seen = [
            env.reset(seed=int(facts["seed"]))[0],
            *(env.step(one)[0] for one in episode.actions),
        ]
        assert np.array_equal(seen, episode.observations)
        assert (
            episode.rewards.sum() == episode.infos["metrics"]["return"][-1] == expected[episode.id]
        )
    for more, message in (([], "exists"), (["--first-seed", "0"], "for evaluation")):
        with pytest.raises(SystemExit):
            record.main([*options, *more])
        assert message in capsys.readouterr().err
