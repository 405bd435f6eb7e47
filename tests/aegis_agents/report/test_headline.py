"""A report on the user's own question."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import SMALL, skip_rendering
from scipy import stats

from aegis_agents import Agent, evaluate, make_policy
from aegis_agents.benchmark.results.folder import read
from aegis_agents.benchmark.results.presentation import presented
from aegis_agents.commands.evaluate import main
from aegis_agents.report.figures import main_setting, trends
from aegis_agents.report.figures.selection import shown_policies
from aegis_agents.report.figures.style import looks
from aegis_agents.report.statistics import Sample, sample_of
from aegis_agents.report.wording.labels import axes_of
from aegis_agents.report.wording.quantities import quantity_of

SCENARIO = SMALL | {"n_users": 12}
BUILT_INS = ["aegis", "aegis-fixed-refill", "slo-edge", "random", "aegis-exact", "planner", "bound"]


def careful(env, gamma=3.0):
    return make_policy("aegis", env, gamma=gamma)


def energy(tasks, scenario):
    return scenario.channel.transmit_power_w * tasks["upload_s"].sum()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as monkeypatch:
        skip_rendering(monkeypatch)
        evaluate(
            [*BUILT_INS, "lyapunov-dpp", careful],
            scenario=SCENARIO,
            sweep={"capacity.bandwidth_hz": [7e6, 14e6]},
            measures={"energy": energy, "Policy": len},
            headline="apr",
            seeds=6,
            out=(folder := tmp_path_factory.mktemp("headline")),
        )
    return folder


def test_the_headline_is_the_subject_of_the_verdict_and_the_tables(folder):
    page, episodes = (folder / "report.html").read_text(), read(folder).episodes
    assert (
        "With bandwidth 7 MHz, 12 users, fixed resources, careful is ahead of aegis (APR -" in page
    )
    table = pd.read_csv(folder / "tables/apr-1-7000000.csv", index_col="policy")
    assert table.query("budget == 'keeps'")["apr_mean"].is_monotonic_increasing
    assert "bound" not in table.index
    assert "score_mean" not in table
    rows = episodes[episodes["capacity.bandwidth_hz"] == 7e6]
    apr = rows.pivot(index="seed", columns="policy", values="apr")
    assert table.loc["careful", "change"] == pytest.approx(
        apr["careful"].mean() / apr["aegis"].mean() - 1
    )
    assert table.loc["careful", "chance_of_beating"] == (apr["careful"] < apr["aegis"]).mean()


def test_a_measure_states_its_direction_and_redraws(folder, tmp_path, capsys):
    copy = shutil.copytree(folder, tmp_path / "copy")
    for headline, message in [
        ("energy", "energy:higher or energy:lower"),
        ("apr:higher", "a lower apr"),
        ("enrgy", "the columns are"),
    ]:
        with pytest.raises(SystemExit):
            main(["--redraw", str(copy), "--headline", headline])
        assert message in capsys.readouterr().err
    main(["--redraw", str(copy), "--headline", "energy:lower", "--show", "random"])
    assert "aegis (energy " in " ".join(capsys.readouterr().out.split())
    table = pd.read_csv(copy / "tables/headline-1-7000000.csv")
    assert table.query("budget == 'keeps'")["energy_mean"].is_monotonic_increasing
    assert "3 of 9 policies" in (copy / "report.html").read_text()
    assert (copy / "run.json").read_bytes() == (folder / "run.json").read_bytes()


def test_an_attribute_states_it_too_and_a_built_ins_name_does_not(workdir, no_report):
    def accuracy(tasks):
        return len(tasks)

    options = {
        "scenario": SMALL,
        "seeds": 1,
        "measures": {"accuracy": accuracy},
        "headline": "accuracy",
    }
    with pytest.raises(ValueError, match="state whether"):
        evaluate(["aegis"], **options)
    accuracy.higher_is_better = False
    evaluate(["aegis"], **options, out="out")
    assert read(workdir / "out").directions["accuracy"] == "lower"


def test_a_measure_sees_the_scenario_of_its_episode():
    measures = {
        "power": lambda tasks, scenario: scenario.channel.transmit_power_w,
        "default": lambda tasks, level=7: level,
    }
    sweep = {"channel.transmit_power_w": [0.1, 0.4]}
    episodes = evaluate(["aegis"], scenario=SMALL, sweep=sweep, measures=measures, seeds=1)
    assert episodes[["power", "default"]].to_numpy().tolist() == [[0.1, 7], [0.4, 7]]


@pytest.mark.parametrize("mine", [careful, Agent("aegis")], ids=["factory", "built-in"])
def test_a_policys_own_parameter_is_swept_for_it_alone(mine):
    options = {"scenario": SCENARIO, "seeds": 2}
    found = evaluate({"aegis": "aegis", "mine": mine}, sweep={"mine.gamma": [0, 2]}, **options)
    expected = evaluate(["aegis"], sweep={"scheduler.gamma": [0.25, 0, 2]}, **options)[
        "return"
    ].tolist()
    assert found["return"].tolist() == 2 * expected[:2] + expected[2:]
    assert expected[2:4] != expected[4:]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("careful.beta", "careful has the keywords gamma"),
        ("planner.gamma", "planner has risk_aversion"),
        ("bound.gamma", "has no parameters"),
        ("nobody.gamma", "one of careful, planner, bound"),
        ("capacty.bandwidth_hz", "did you mean capacity"),
    ],
)
def test_a_parameter_that_nothing_reads_is_refused(column, message):
    with pytest.raises(ValueError, match=message):
        evaluate([careful, "planner", "bound"], scenario=SMALL, sweep={column: [1, 2]})


@pytest.mark.parametrize(
    ("column", "value", "label", "number"),
    [
        ("capacity.compute_hz", 155e9, "Compute (GHz)", "155"),
        ("channel.transmit_power_w", 0.2, "Transmit power (mW)", "200"),
        ("tasks.deadline_s_factor", 0.5, "Factor on deadline", "0.5"),
        ("stress.load_factor", 2.0, "Stress load factor", "2"),
        ("stress.attenuation_db", 6.0, "Stress attenuation (dB)", "6"),
        ("mine.risk_price", 0.1, "Risk price of mine", "0.1"),
    ],
)
def test_swept_fields_have_names_and_units(column, value, label, number):
    quantity = quantity_of(column, [value])
    assert (quantity.label, quantity.number(value)) == (label, number)


def test_a_sweeps_figure_and_table_have_units_and_its_csv_has_raw_values(folder):
    results = read(folder)
    (axes,) = trends.headline(results, sample_of(results), *axes_of(results)).figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Bandwidth (MHz)", "APR")
    assert [text.get_text() for text in axes.get_xticklabels()] == ["7", "14"]
    row = pd.read_csv(folder / "tables/return-by-setting.csv").query("policy == 'planner'").iloc[1]
    assert row["capacity.bandwidth_hz"] == 14e6
    text = (folder / "tables/return-by-setting.md").read_text()
    assert "| 7 MHz" in text
    assert f"({row['gain']:+.1%} ± {row['gain_half_width']:.1%})" in text


def test_the_interval_of_a_gain_covers_the_true_gain():
    rng, hits = np.random.default_rng(0), 0
    for _ in range(300):
        worlds = rng.normal(100, 15, 20)
        returns = np.append(worlds, 1.2 * worlds + rng.normal(0, 6, 20))
        rows = {
            "policy": np.repeat(["a", "b"], 20),
            "seed": np.tile(range(20), 2),
            "return": returns,
        }
        sample = Sample(pd.DataFrame(rows).assign(n_users=1, resources="fixed", run=0))
        gain = sample.change("b", "a", (1, "fixed"), "return")
        hits += abs(gain.mean - 0.2) < gain.half_width
    low, high = stats.binom.interval(0.99, 300, 0.95)
    assert low <= hits <= high


def test_figures_show_a_few_policies_with_markers_of_their_own(folder):
    results = read(folder)
    best = [name for name in results.policies if name not in ("aegis", "careful")][:3]
    assert set(shown_policies(results)) == {"aegis", "careful", *best}
    figure = main_setting.delay_cdf(results).figure
    assert len(figure.legends[0].texts) == 5
    assert figure.get_figwidth() == 3.5
    assert "The figures show 5 of 9 policies" in (folder / "report.html").read_text()
    everything = type(results)(
        presented(results.run, results.policies, show=["all"]), results.episodes, []
    )
    assert len({looks(everything)[name]["marker"] for name in shown_policies(everything)}) == 9
