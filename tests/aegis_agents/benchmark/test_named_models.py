"""An evaluation of a scenario with models."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers import SMALL, TRAINING_SEED, acting, make_offload, metrics_of
from model_helpers import BRIEF, MODELS, SERVER_ONLY, SPLIT, WHOLE, with_models

from aegis_agents import evaluate, make_policy, train
from aegis_agents.commands.evaluate import main
from aegis_agents.learned.storage import training_ranges
from aegis_agents.learned.storage.agent_folder import SHIPPED
from aegis_agents.learned.storage.training_ranges import OF_SHIPPED
from aegis_gym import Scenario, load_scenario
from aegis_gym.scenario.varied import varied_fields, varied_offloading_fields

NAMES = ["=1+1", "<b>a</b> & 50%_$", 'x, "y"', "Policy"]


def test_the_log_and_the_report_name_the_models_as_text(tmp_path, capsys):
    models = [model | {"name": name} for model, name in zip(MODELS, NAMES, strict=True)]
    given = {"scenario": with_models(models), "seeds": 2, "log_tasks": True, "explain": True}
    episodes = evaluate(["random", "aegis", "bound"], **given, out=tmp_path)
    tasks = pd.read_csv(tmp_path / "tasks.csv.gz").query("policy == 'random'")
    admitted = tasks[tasks["outcome"] != "rejected"]
    assert admitted["model"].tolist() == [["'=1+1", *NAMES[1:]][k] for k in admitted["variant"]]
    assert tasks["model"].count() == len(admitted)
    counted = pd.crosstab(admitted["seed"], admitted["variant"], normalize="index").to_numpy()
    shares = episodes.query("policy == 'random'").filter(like="share_model_").to_numpy()
    assert shares == pytest.approx(counted)

    main(["--redraw", str(tmp_path)])
    assert "Models chosen" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "tables/models.csv").query("policy == 'random'")
    assert table["model"].tolist() == ["'=1+1", *NAMES[1:]]
    assert table["share_mean"].tolist() == pytest.approx(counted.mean(axis=0))
    in_one_line = (tmp_path / "tables/models.tex").read_text().replace("\\\\", " ")
    assert r"\textless{}/b\textgreater{} \& 50\%\_\$" in in_one_line
    assert "&lt;b&gt;a&lt;/b&gt; &amp; 50%" in (tmp_path / "report.html").read_text()
    delay_s = episodes.query("policy == 'aegis'")["delay_mean_s"].mean()
    assert f"| aegis | keeps | {delay_s:.4f} ±" in (tmp_path / "tables/latency.md").read_text()
    assert "<b>a" not in (tmp_path / "report.html").read_text()
    assert "<b>a" not in (tmp_path / "replay.html").read_text()
    losses = episodes.filter(regex="^lost_").sum(axis=1)
    played = episodes["policy"] != "bound"
    assert (episodes["offered"] - losses)[played].tolist() == pytest.approx(
        episodes["return"][played].tolist()
    )


def test_scenarios_with_other_models_or_none_share_a_study(tmp_path):
    plain = Scenario(**SMALL, models=[SERVER_ONLY | {"accuracy": 1}], budget=BRIEF["budget"])
    evaluate(["aegis"], scenario=[plain, SMALL], seeds=1, log_tasks=True, out=tmp_path)
    tasks = pd.read_csv(tmp_path / "tasks.csv.gz").query("outcome != 'rejected'").fillna("")
    assert tasks.groupby("scenario")["model"].agg(set).tolist() == [{"medium"}, {""}]
    assert len(list(tmp_path.glob("tables/models*.csv"))) == 1


@pytest.mark.slow
def test_a_sweep_in_workers_plays_what_a_plain_loop_plays(tmp_path):
    fields = {"preset": "offload", **BRIEF, "budget": {}}
    scenario = Scenario(**fields, models=[WHOLE, SPLIT])
    sweep = {"models.0.server_ms": [4, 16], "models.1.input_bytes": ["2x"]}
    episodes = evaluate(["aegis"], scenario=scenario, sweep=sweep, seeds=1, jobs=2, out=tmp_path)
    for server_ms, found in episodes[["models.0.server_ms", "return"]].to_numpy():
        models = [WHOLE | {"server_ms": server_ms}, SPLIT | {"input_bytes": 12_000}]
        env = make_offload(**fields, models=models)
        assert found == pytest.approx(metrics_of(env, acting(make_policy("aegis", env)))["return"])
    assert "server time of model 0 16 ms" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("models.4.server_ms", "has 4 model(s)"),
        ("models.large.server_ms", "as in models.0.server_ms"),
        ("models.0.name", "not a numeric setting"),
        ("models.1.device_ms", "is not set, so it cannot be scaled"),
        ("tasks.cycles", "state the same thing"),
    ],
)
def test_a_wrong_sweep_names_its_cause(name, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        evaluate(["aegis"], scenario=with_models(), sweep={name: ["2x"]}, seeds=1)


@pytest.mark.slow
def test_training_with_no_kind_named_gives_an_agent_that_beats_aegis(tmp_path):
    scenario = with_models([SERVER_ONLY, SPLIT], n_users=12)
    folder = train(scenario=scenario, steps=280, out=tmp_path)
    assert json.loads((folder / "agent.json").read_text())["kind"] == "lookahead"
    episodes = evaluate({"aegis": "aegis", "mine": folder}, scenario=scenario, seeds=10)
    returns = episodes.groupby("policy")["return"].mean()
    assert returns["mine"] > 1.05 * returns["aegis"]


def test_the_report_says_which_shipped_network_is_outside_its_training(tmp_path):
    scenarios = [load_scenario("offload", n_users=15, n_slots=2), with_models(MODELS[:3])]
    evaluate(["aegis", "offload-ppo"], scenario=scenarios, seeds=1, out=tmp_path)
    (sentence,) = json.loads((tmp_path / "run.json").read_text())["outside_training"]
    assert "offload-ppo is outside what it was trained on in 1 of 2 settings" in sentence
    assert "the mean deadline is 0.035 s" in sentence
    assert "offload-ppo is outside" in (tmp_path / "report.html").read_text()


def test_it_says_in_words_that_a_network_met_no_devices_or_only_devices():
    assert "tasks can run on devices" in OF_SHIPPED["lookahead"].differences(
        load_scenario("offload")
    )
    assert "there are no devices" in OF_SHIPPED["offload-ppo"].differences(load_scenario("paper"))


@pytest.mark.parametrize(
    ("ranges", "draw"),
    [
        (training_ranges.VARIED, varied_fields),
        (training_ranges.VARIED_OFFLOAD, varied_offloading_fields),
    ],
)
def test_the_stated_ranges_are_those_of_the_training(ranges, draw):
    rng = np.random.default_rng(TRAINING_SEED)
    drawn = [Scenario(**draw(rng, None, None)) for _ in range(300)]
    assert not any(map(ranges.differences, drawn))
    for quantity, span in ranges.spans.items():
        values = list(map(quantity.of, drawn))
        assert (min(values), max(values)) == pytest.approx(span, rel=0.15), quantity.words
    assert not training_ranges.TEN_SETTINGS.differences(Scenario())
    assert set(training_ranges.OF_SHIPPED) == {folder.name for folder in SHIPPED.iterdir()}
