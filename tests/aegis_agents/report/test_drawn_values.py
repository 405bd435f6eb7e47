"""The figures draw the numbers that the episodes give, and the verdict counts them."""

import time

import numpy as np
import pytest
from helpers import play
from scipy import stats

from aegis_agents import Agent, evaluate, make_policy
from aegis_agents.benchmark.results.folder import read
from aegis_agents.report import verdict
from aegis_agents.report.figures import accounts, main_setting, trends
from aegis_agents.report.statistics import sample_of
from aegis_agents.report.tables import across
from aegis_agents.report.tables.accounts import losses_of
from aegis_agents.report.wording.labels import axes_of

SCENARIO = {"n_users": 20, "n_slots": 20, "stress": {"start_slot": 8, "duration_slots": 6}}
USERS = [20, 40]
SEEDS = 5


def mine(env):
    policy = make_policy("random", env)
    return lambda observation: policy.predict(observation)[0]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drawn") / "out"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("aegis_agents.report.page.write_report", lambda folder, results: folder)
        policies = {"aegis": "aegis", "mine": mine}
        evaluate(policies, scenario=SCENARIO, users=USERS, seeds=SEEDS, explain=True, out=folder)
    return read(folder)


def by_seed(results, policy, metric, n_users=20):
    episodes = results.episodes
    rows = episodes[(episodes["policy"] == policy) & (episodes["n_users"] == n_users)]
    return rows.sort_values("seed")[metric].to_numpy()


def gaps(results, metric, n_users=20):
    return by_seed(results, "mine", metric, n_users) - by_seed(results, "aegis", metric, n_users)


def interval_of(values):
    half_width = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return pytest.approx([values.mean() - half_width, values.mean() + half_width])


def ends_of(bars, axis):
    """The two ends of each error bar, along the x axis (0) or the y axis (1)."""
    return [segment[:, axis].tolist() for segment in bars.get_segments()]


def band_at(band, x):
    corners = band.get_paths()[0].vertices
    heights = corners[corners[:, 0] == x, 1]
    return [heights.min(), heights.max()]


def test_the_differences_are_the_policy_minus_the_reference(results):
    figure = main_setting.differences(results, sample_of(results)).figure
    for axes, metric in zip(figure.axes, ("return", "tir", "apr"), strict=True):
        ((point, _caps, (bars,)),) = axes.containers
        assert point.get_xdata()[0] == pytest.approx(gaps(results, metric).mean())
        assert ends_of(bars, 0) == [interval_of(gaps(results, metric))]


def test_the_return_against_risk_has_each_interval_along_its_own_axis(results):
    (axes,) = main_setting.against(results, sample_of(results), "return", "apr").figure.axes
    for policy, drawn in zip(results.policies, axes.containers, strict=True):
        point, _caps, (sideways, upright) = drawn
        risks = by_seed(results, policy, "apr")
        returns = by_seed(results, policy, "return")
        assert point.get_xydata()[0] == pytest.approx([risks.mean(), returns.mean()])
        assert ends_of(sideways, 0) == [interval_of(risks)]
        assert ends_of(upright, 1) == [interval_of(returns)]


def test_a_trend_has_the_interval_of_each_mean_as_its_band(results):
    (axes,) = trends.headline(results, sample_of(results), *axes_of(results)).figure.axes
    for policy, band in zip(results.policies, axes.collections, strict=True):
        for n_users in USERS:
            returns = by_seed(results, policy, "return", n_users)
            assert band_at(band, n_users) == interval_of(returns)


def test_a_paired_effect_is_positive_where_it_favours_the_policy(results):
    figure = trends.paired_effects(results, sample_of(results), *axes_of(results)).figure
    signs = {"return": 1, "tir": 1, "apr": -1, "dvbl": -1}
    for axes, (metric, sign) in zip(figure.axes, signs.items(), strict=True):
        effects = [sign * gaps(results, metric, n_users) for n_users in USERS]
        assert axes.lines[0].get_ydata() == pytest.approx(np.mean(effects, axis=1))
        assert band_at(axes.collections[0], USERS[0]) == interval_of(effects[0])


def test_the_accounts_bars_begin_with_the_return_and_lie_end_to_end(results):
    (axes,) = accounts.shares(results, {"whole": sample_of(results)}).figure.axes
    metrics = ("return", *losses_of(results))
    for row, policy in enumerate(results.policies):
        bars = [container[row] for container in axes.containers]
        means = [by_seed(results, policy, metric).mean() for metric in metrics]
        assert [bar.get_width() for bar in bars] == pytest.approx(means)
        assert [bar.get_x() for bar in bars[1:]] == pytest.approx(np.cumsum(means)[:-1])


def test_the_differences_of_the_losses_are_the_policy_minus_the_reference(results):
    (axes,) = accounts.differences(results, {"whole": sample_of(results)}).figure.axes
    ((_points, _caps, (bars,)),) = axes.containers
    assert ends_of(bars, 0) == [interval_of(gaps(results, loss)) for loss in losses_of(results)]


def test_the_timeline_and_the_delays_are_those_of_a_plain_loop(results):
    timely = []
    budgets = []
    within_deadline = []
    for seed in range(SEEDS):
        env, steps = play("aegis", seed, SCENARIO)
        infos = [info for *_, info in steps]
        on_time = np.array([info["on_time"] for info in infos])
        admitted = np.array([info["delay_s"] > 0 for info in infos])
        timely.append(on_time.sum(axis=1) / env.unwrapped.world.active.sum(axis=1))
        budgets.append([info["budget"].mean() for info in infos])
        within_deadline.append(on_time.sum() / admitted.sum())

    panels = main_setting.timeline(results).figure.axes
    for axes, series in zip(panels, (timely, budgets), strict=True):
        smoothed = np.convolve(np.mean(series, axis=0), np.ones(3) / 3, "valid")
        assert axes.lines[0].get_ydata()[2:].tolist() == pytest.approx(smoothed, abs=1e-4)
    (axes,) = main_setting.delay_cdf(results).figure.axes
    shares = dict(axes.lines[0].get_xydata())
    assert shares[1.0] == pytest.approx(np.mean(within_deadline), abs=1e-4)


def test_the_verdict_counts_the_settings_on_each_side(results):
    for n_users in USERS:
        assert stats.ttest_1samp(gaps(results, "return", n_users), 0).confidence_interval().high < 0
    (sentences,) = verdict.verdicts(results, sample_of(results))
    assert "Of its 2 settings, it is ahead of aegis in 0 and behind in 2." in sentences


def test_the_decision_time_is_what_the_policy_takes_in_milliseconds(
    workdir, no_report, monkeypatch
):
    slept_s = []  # On this clock, nothing but sleep takes time.
    monkeypatch.setattr(time, "sleep", slept_s.append)
    monkeypatch.setattr(time, "perf_counter", lambda: sum(slept_s))

    def takes_seven_milliseconds(observation):
        time.sleep(0.007)
        return np.zeros(40)

    evaluate({"mine": Agent(takes_seven_milliseconds)}, scenario=SCENARIO, seeds=2, out="out")
    assert across.decision_ms(read(workdir / "out")).loc["mine"].item() == pytest.approx(7)
