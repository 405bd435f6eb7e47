"""The tables of the built-in policies in the presets, in the suites and in varied scenarios."""

from typing import Any

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.settings import SCENARIO_COLUMN
from aegis_agents.catalogue import BOUND, REFERENCE
from aegis_agents.report.statistics import Sample
from aegis_agents.report.tables.suite import overall
from aegis_agents.report.wording.formats import percent
from aegis_agents.support.populations import MAIN_SETTING, PAPER_RESOURCES, PAPER_USERS
from aegis_gym import sample_scenario
from tools.results.cells import Cells, Row, code, in_groups, spread_of_gains
from tools.results.folders import Folders

SERVICE = {"TIR": ("tir", ".3f"), "APR": ("apr", ".3f")}
_OFFLOADING = {
    "energy per task (J)": ("energy_per_task_j", ".3f"),
    "accuracy": ("accuracy", ".3f"),
    "on device": ("share_device", ".0%"),
    "at servers": ("share_servers", ".0%"),
}
ALONE = ("selfish", "posted-prices", "users-ppo")
PROBLEMS = {"paper": "the paper's scenario", "offload": "`offload`"}
"""Each problem's preset, with the heading of its column."""
_HEADLINES = {
    "paper": {
        "bound": "an upper bound",
        "lookahead": "plans with the value of budget",
        "ppo": "a shipped agent",
        "aegis-exact": "AEGIS's objective, solved exactly",
        "aegis": "the paper's scheduler",
    },
    "offload": {
        "bound": "a looser upper bound",
        "lookahead": "also limits the backlog",
        "offload-ppo": "a shipped agent that imitated `lookahead`",
        "aegis-priced": "AEGIS's objective, solved by prices",
        "aegis": "the paper's scheduler",
    },
}
_IN_SUITE = {
    "paper": (
        "aegis-exact",
        "planner",
        "ppo",
        "ppo-prices",
        "ppo-general",
        "lookahead-safe",
        "lookahead",
    ),
    "offload": ("aegis-priced", "offload-ppo", "lookahead", *ALONE),
}
_ESTIMATORS: dict[str, dict[str, Any]] = {
    '`"previous"`': {},
    '`"perfect"`': {"method": "perfect"},
    '`"ewma"`': {"method": "ewma"},
    **{f"`delay_slots` = {delay}": {"delay_slots": delay} for delay in range(1, 6)},
}


def default_evaluation(folders: Folders, preset: str) -> Results:
    """That of `evaluate.py --scenario PRESET`."""
    return folders.evaluation(preset, scenario=preset)


def all_policies(folders: Folders, preset: str) -> list[Row]:
    cells = Cells(default_evaluation(folders, preset))
    means = SERVICE | (_OFFLOADING if cells.results.run["offloading"] else {})
    rows = {
        policy: cells.ranking_row(policy, means) | {"score": cells.score(policy)}
        for policy in cells.results.policies
    }
    return in_groups(cells.results, rows)


def headline(folders: Folders, preset: str) -> list[Row]:
    cells = Cells(default_evaluation(folders, preset))
    return [
        {"policy": code(policy), "what it is": words} | cells.ranking_row(policy, SERVICE)
        for policy, words in _HEADLINES[preset].items()
    ]


def alone(folders: Folders) -> list[Row]:
    columns = {
        heading: Cells(folders.evaluation(f"alone-{preset}", [REFERENCE, *ALONE], scenario=preset))
        for preset, heading in PROBLEMS.items()
    }
    return [
        {"policy": code(policy)}
        | {heading: cells.gain_and_interval(policy) for heading, cells in columns.items()}
        for policy in ALONE
    ]


def ten_settings(folders: Folders) -> list[Row]:
    policies = ["aegis-exact", "planner", "lookahead-safe", "lookahead", BOUND]
    results = folders.evaluation(
        "ten-settings", [REFERENCE, *policies], users=PAPER_USERS, resources=PAPER_RESOURCES
    )
    cells = Cells(results)
    rows = []
    for setting in results.settings:
        row = {
            "users, resources": ", ".join(map(str, setting)),
            "AEGIS's return": cells.mean(REFERENCE, "return", ".0f", setting),
        }
        row |= {code(policy): cells.gain(policy, setting) for policy in policies}
        share_of_bound = 1 + cells.sample.gain("lookahead", BOUND, setting)
        rows.append(row | {"`lookahead` over `bound`": f"{share_of_bound:.1%}"})
    return rows


def suite(folders: Folders, preset: str) -> list[Row]:
    policies = _IN_SUITE[preset]
    results = folders.evaluation(f"suite-{preset}", policies, scenario=preset, suite=True)
    cells = Cells(results)
    rows = [
        {"preset": code(setting[-1].removeprefix("offload-"))}
        | {code(policy): cells.gain(policy, setting) for policy in (*policies, BOUND)}
        for setting in results.settings
    ]
    scores = {"preset": "**suite score**"}
    intervals = {"preset": "its 95% interval"}
    for policy in policies:
        found = overall(results, cells.sample, policy)
        scores[code(policy)] = f"{found['score']:.2f}"
        intervals[code(policy)] = f"{found['score_low']:.2f} to {found['score_high']:.2f}"
    return [*rows, scores, intervals]


def backlog(folders: Folders) -> list[Row]:
    without = folders.evaluation(
        "no-backlog",
        [REFERENCE, "lookahead", BOUND],
        scenario={"preset": "offload", "servers": {"backlog": False}},
    )
    evaluations = {"true": Cells(default_evaluation(folders, "offload")), "false": Cells(without)}
    return [
        {"`servers.backlog`": value}
        | {code(policy): cells.mean(policy, "return", ".0f") for policy in without.policies}
        for value, cells in evaluations.items()
    ]


def varied(folders: Folders) -> list[Row]:
    """No training or tuning uses the scenarios that `sample_scenario` draws from seeds 0 to 29."""
    pairs_by_family = {
        "paper": [("users-ppo", "posted-prices")],
        "offload": [
            ("lookahead", "aegis-priced"),
            ("offload-ppo", "aegis-priced"),
            ("aegis-priced", "aegis"),
            ("users-ppo", "posted-prices"),
        ],
    }
    rows = []
    for family, pairs in pairs_by_family.items():
        policies = sorted({policy for pair in pairs for policy in pair})
        scenarios = [sample_scenario(seed, preset=family) for seed in range(30)]
        results = folders.evaluation(f"varied-{family}", policies, scenario=scenarios, seeds=10)
        rows += [{"family": code(family)} | spread_of_gains(results, *pair) for pair in pairs]
    return rows


def estimators(folders: Folders) -> list[Row]:
    policies = (REFERENCE, "aegis-exact")
    scenarios = [{"estimate": fields} for fields in _ESTIMATORS.values()]
    results = folders.evaluation("estimators", policies, scenario=scenarios)
    labels = [setting[-1] for setting in results.settings]
    rows = [{"estimator": name} for name in _ESTIMATORS]
    for policy in policies:
        # A sample pairs policies, so each estimator takes the place of one.
        episodes = results.episodes[results.episodes["policy"] == policy].drop(columns="policy")
        sample = Sample(episodes.rename(columns={SCENARIO_COLUMN: "policy"}))
        for row, label in zip(rows, labels, strict=True):
            change = sample.change(label, labels[0], MAIN_SETTING, "return")
            row[code(policy)] = f"{sample.mean(label, MAIN_SETTING, 'return').mean:.0f}"
            row[f"change of {code(policy)}"] = "" if label == labels[0] else percent(change)
    return rows
