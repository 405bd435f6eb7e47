"""Who won, and how sure that is."""

import numpy as np
import pandas as pd
import pytest
from report_helpers import made_up
from scipy import stats

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.report import verdict, winner
from aegis_agents.report.statistics import Sample
from aegis_agents.report.tables import one_setting, suite

SETTING = (40, "fixed")
WORLDS = np.array([100, 200, 300, 400])


def results_with(leads, facts=None, **run):
    """Each policy's lead over the worlds' own level, by seed."""
    values = {name: dict(enumerate(WORLDS[: len(lead)] + lead)) for name, lead in leads.items()}
    results, sample = made_up(values)
    for name, changes in (facts or {}).items():
        results.run["policies"][name] |= changes
    results.run.update(run)
    return results, sample


LEADS = {
    "aegis": [0, 0, 0, 0],
    "random": [-50, -60, -50, -60],
    "planner": [20, 22, 21, 25],
    "lookahead": [30, 33, 30, 36],
}


def test_it_names_the_winner_with_the_paired_difference_from_the_runner_up():
    (paragraph,) = winner.paragraphs(*results_with(LEADS))
    gaps = np.subtract(LEADS["lookahead"], LEADS["planner"])
    half_width = stats.t.ppf(0.975, 3) * stats.sem(gaps)
    assert paragraph.startswith("Of the policies that keep the budget, lookahead wins, with the")
    assert f"the runner-up, planner (return +{gaps.mean():.0f} ± {half_width:.0f}, " in paragraph
    assert "add --reference lookahead." in paragraph
    assert "add --explain" in paragraph


def test_it_does_not_hint_at_what_is_done_or_refused():
    for run in ({"explain": True}, {"system": {"name": "mine"}}):
        (paragraph,) = winner.paragraphs(*results_with(LEADS, reference="planner", **run))
        assert "--" not in paragraph


def test_the_first_table_has_the_best_first_in_each_group():
    facts = {"planner": {"budget": "ignores"}, "random": {"decides_alone": True}}
    table = one_setting.ranking(*results_with(LEADS, facts), SETTING, "return")
    assert table.shown["Policy"].tolist() == ["lookahead", "aegis", "random", "planner"]


def test_there_is_no_winner_unless_it_is_ahead_of_every_other():
    (paragraph,) = winner.paragraphs(*results_with(LEADS | {"ppo": [90, -70, 80, -60]}))
    assert "none clearly wins. lookahead has the highest return" in paragraph
    assert "It is ahead of the runner-up, planner" in paragraph
    assert "It is not clearly ahead of ppo." in paragraph


def test_each_contest_has_its_own_winner():
    leads = LEADS | {"slo-edge": [90, 91, 92, 93], "lyapunov-dpp": [80, 80, 80, 80]}
    facts = {name: {"budget": "ignores"} for name in ("slo-edge", "lyapunov-dpp")}
    facts |= {name: {"decides_alone": True} for name in ("planner", "random")}
    found = winner.paragraphs(*results_with(leads, facts))
    assert [paragraph.partition(" wins")[0] for paragraph in found] == [
        "Of the policies that keep the budget, lookahead",
        "Of the policies that ignore the budget, slo-edge",
        "Of the policies that keep the budget and decide alone, planner",
    ]


def test_two_policies_under_other_rules_have_no_winner():
    leads = {name: LEADS[name] for name in ("aegis", "planner")}
    (paragraph,) = winner.paragraphs(*results_with(leads, {"planner": {"budget": "ignores"}}))
    assert paragraph.startswith("There is no winner, since aegis keeps the budget and planner ")
    assert "planner is ahead of aegis (return +22 ± 3" in paragraph


def test_under_a_headline_where_lower_is_better_the_lowest_wins():
    (paragraph,) = winner.paragraphs(*results_with(LEADS, headline="apr"))
    assert "random wins, with the lowest APR" in paragraph
    assert "It is ahead of the runner-up, aegis (APR -55.000" in paragraph


def test_a_policy_that_missed_the_hard_seeds_does_not_win():
    """Its mean is the highest only because it failed where returns are low."""
    results, sample = made_up({"aegis": {0: 1, 1: 2, 2: 30, 3: 40}, "ppo": {2: 25, 3: 35.1}})
    (paragraph,) = winner.paragraphs(results, sample)
    assert "none clearly wins" in paragraph
    assert "It is behind the runner-up, aegis" in paragraph
    assert "ppo finished only 2 of 4 seeds." in paragraph
    table = one_setting.ranking(results, sample, SETTING, "return")
    assert "ppo finished only 2 of 4 seeds." in table.caption


def test_it_names_a_policy_that_has_no_result():
    (paragraph,) = winner.paragraphs(*results_with(LEADS | {"ppo": []}))
    assert "This leaves out ppo, for lack of a result." in paragraph


def test_the_verdict_on_one_agent_stands_in_for_the_winner():
    (paragraph,) = verdict.opening_paragraphs(*results_with(LEADS | {"mine": [5, 6, 7]}))
    assert "It is behind lookahead" in paragraph
    assert "mine finished only 3 of 4 seeds." in paragraph
    assert paragraph.endswith("add --reference lookahead.")


def test_beats_shows_its_seeds_and_how_little_a_few_say():
    table = one_setting.ranking(*results_with(LEADS | {"ppo": [1, 0, -1, 2]}), SETTING, "return")
    assert table.shown["Beats"].tolist() == ["4/4", "4/4", "2.5/4", "", "0/4"]
    assert f"reaches down to {stats.binomtest(4, 4).proportion_ci().low:.1%}." in table.caption


def test_a_suite_is_won_and_sorted_by_its_score_and_not_by_its_first_scenario():
    shares = {"aegis": [0] * 4, "planner": [0.9, 0.2, 0.2, 0.2], "ppo": [0.5] * 4, "bound": [1] * 4}
    rows = [
        (name, 40, "fixed", seed, 0, f"s{number}", world + 100 * share)
        for name, by_scenario in shares.items()
        for number, share in enumerate(by_scenario)
        for seed, world in enumerate(WORLDS)
    ]
    columns = ["policy", "n_users", "resources", "seed", "run", "scenario", "return"]
    run = results_with(shares, {"bound": {"budget": "bound"}})[0].run
    run |= {"suite": 1, "columns": {"scenario": []}}
    run["settings"] = [[40, "fixed", f"s{number}"] for number in range(4)]
    results = Results(run, pd.DataFrame(rows, columns=columns), [])
    sample = Sample(results.episodes, ["scenario"])
    assert results.policies[0] == "planner"
    assert suite.summary(results, sample).shown["Policy"].tolist() == ["ppo", "planner", "aegis"]
    (paragraph,) = winner.paragraphs(results, sample)
    assert "ppo wins, with the highest suite score (0.50)" in paragraph
    assert "the runner-up, planner (suite score +0.300 ± 0.000)" in paragraph


@pytest.mark.parametrize("runs", [1, 3])
def test_the_interval_of_a_difference_of_suite_scores_is_paired_and_covers_it(runs):
    rng, covered, scenarios = np.random.default_rng(0), [], np.linspace(0.35, 0.65, 10)[:, None]
    for _ in range(300):
        aegis = rng.normal(2000, 200, (1, 10, 30))
        gap = rng.normal(450, 60, (1, 10, 30))
        shared_luck = rng.normal(0, 150, 30)
        scores = []
        for lead, count in ((0.1, runs), (0, 1)):
            skill = scenarios + lead + rng.normal(0, 0.04 * (count > 1), (count, 1, 1))
            own = aegis + skill * gap + shared_luck + rng.normal(0, 35, (count, 10, 30))
            scores.append(suite.bootstrap(own, aegis, aegis + gap, resamples=100))
        found = suite.suite_score(scores[0], minus=scores[1])
        covered.append(abs(found.mean - 0.1) <= found.half_width)
    assert 0.92 <= np.mean(covered) <= 0.98
