"""The replay, in a headless browser."""

import itertools
import re
import shutil
from urllib.parse import parse_qsl, urlencode

import numpy as np
import pandas as pd
import pytest
from account_helpers import CAUSES, CROWDED, OFFLOAD, SEED, failed_tasks
from helpers import ROOT, skip_rendering
from model_helpers import SPLIT, WHOLE, with_models

from aegis_agents import Agent, evaluate
from aegis_agents.benchmark.results.folder import read
from aegis_agents.report.replay import write_replay

HOSTILE = "</script><img src=x onerror=alert(1)> &left=#%"
BUILT_IN_OF = {HOSTILE: "random", "aegis": "aegis", "aegis-no-budget": "aegis-no-budget"}
OUTCOMES = {"out_of_reach": "Out of reach", "late": "Late", "no_budget": "No budget"}
OUTCOMES |= {"no_room": "No room", "passed_over": "Passed over", "": "On time"}
NUMBER = r"([\d.e+-]*\d)"
OPTION = rf"(?:[Tt]he device|[Ss]erver (\d), {NUMBER} MHz and {NUMBER} GHz)(?: \(variant (\d)\))?"


def replayed(folder, policies, scenario):
    """The task log of the episode that the replay shows."""
    given = {"seeds": 1, "first_seed": SEED, "explain": True, "log_tasks": True}
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr("aegis_agents.report.page.write_report", write_replay)
        evaluate(policies, scenario=scenario, out=folder, **given)
    return pd.read_csv(folder / "tasks.csv.gz").fillna({"cause": ""})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replay")
    policies = BUILT_IN_OF | {HOSTILE: Agent("random")}
    given = {"seeds": 2, "first_seed": SEED, "explain": True, "log_tasks": True}
    with pytest.MonkeyPatch.context() as monkeypatch:
        skip_rendering(monkeypatch)
        evaluate(policies, scenario=OFFLOAD, out=folder, **given)
    return folder


@pytest.fixture
def tasks(folder):
    return pd.read_csv(folder / "tasks.csv.gz").query("seed == @SEED").fillna({"cause": ""})


def visit(page, folder, **fields):
    page.goto(f"{(folder / 'replay.html').as_uri()}#{urlencode(fields)}")


def fields_of(page):
    return dict(parse_qsl(page.evaluate("location.hash")[1:]))


def title(page):
    return page.locator(".task h3").first.inner_text()


def click_cell(page, slot, row):
    middle = """([slot, row]) => {
        const frame = gridFrame(document.querySelector(".grid"));
        return {x: frame.x(slot + 0.5), y: frame.y(row + 0.5)};
    }"""
    page.locator(".grid").first.click(position=page.evaluate(middle, [slot, row]), force=True)


def panels(page, folder, policy):
    """By slot and user, the sentences and the rows that the panel has for each task."""
    page.goto("about:blank")
    visit(page, folder, left=policy)
    every_panel = """() => TASKS.map(({slot, user}) => {
        const panel = document.querySelector(".task");
        showTask(panel, view.pair[0], {slot, user});
        const rows = [...panel.querySelectorAll("tr")].map((row) => row.innerText.split("\\t"));
        const why = panel.querySelector(".why").textContent;
        const title = panel.querySelector("h3").textContent;
        return [slot, user, {title, why, ...Object.fromEntries(rows)}];
    })"""
    return {(slot, user): shown for slot, user, shown in page.evaluate(every_panel)}


def option_text(place, variant, bandwidth_hz, compute_hz):
    if place == 0:
        return "nothing"
    at_server = f"server {place - 2}, {bandwidth_hz / 1e6:g} MHz and {compute_hz / 1e9:g} GHz"
    return f"{'the device' if place == 1 else at_server} (variant {variant})"


def test_every_panel_matches_the_task_log(page, folder, tasks):
    shown_by_task = panels(page, folder, HOSTILE)
    mine = tasks[tasks["policy"] == HOSTILE]
    assert set(mine["cause"]) == set(OUTCOMES)
    numbers = {"Risk": "predicted_risk", "Budget": "budget", "Deadline": "deadline_s"}
    numbers |= {"Predicted delay": "predicted_delay_s", "True delay": "delay_s"}
    for task in mine.to_dict("records"):
        shown = shown_by_task[task["slot"], task["user"]]
        assert shown["title"].endswith(f": {OUTCOMES[task['cause']]}")
        for line, column in numbers.items():
            text = shown[line].removesuffix(" s").replace("none", "nan").replace("endless", "1e4")
            assert float(text) == pytest.approx(min(task[column], 1e4), rel=1e-3, nan_ok=True)
        fields = ("place", "variant", "bandwidth_hz", "compute_hz")
        assert shown["Asked"] == option_text(*(task[f"asked_{name}"] for name in fields))
        granted = option_text(*(task[name] for name in fields))
        assert shown["Granted"] == granted + ("; repair refused it" if task["repaired"] else "")
        assert ("Repair refused" in shown["why"]) == task["repaired"]
        is_outage = 5 <= task["slot"] <= 8
        assert shown["why"].endswith("is down in the outage of slots 5 to 8.") == is_outage


def sentence_with_option(pattern, text, task):
    """The number of the option that the pattern's sentence names, and the sentence's last group."""
    server, mhz, ghz, variant, rest = re.search(pattern, text).groups()
    place = 1 if server is None else 2 + int(server)
    wanted = [place, int(variant or 0), float(mhz or 0) * 1e6, float(ghz or 0) * 1e9]
    table = task.table
    options = np.column_stack([table.place, table.variant, table.bandwidth_hz, table.compute_hz])
    return np.flatnonzero((options == wanted).all(axis=1)).item(), rest


def stated(pattern, text):
    return [float(number) for found in re.findall(pattern, text) for number in np.ravel(found)]


def about(*values):
    return pytest.approx(list(values), rel=1e-3)


def assert_names_the_limits(text, task, k):
    risk_and_budget = [] if task.within_budget[k] else [task.risks[k], task.budget]
    over_budget = rf"risk of {NUMBER} was over the budget of {NUMBER}"
    assert stated(over_budget, text) == about(*risk_and_budget)
    if text.startswith(", since") and risk_and_budget:  # Repair looks no further.
        return
    lacks_bandwidth = task.table.bandwidth_hz[k] > task.left_bandwidth_hz[k]
    lacks_compute = task.table.compute_hz[k] > task.left_compute_hz[k]
    left_mhz = [task.left_bandwidth_hz[k] / 1e6] if lacks_bandwidth else []
    left_ghz = [task.left_compute_hz[k] / 1e9] if lacks_compute else []
    assert stated(rf"{NUMBER} MHz", text) == about(*left_mhz)
    assert stated(rf"{NUMBER} GHz", text) == about(*left_ghz)


def assert_explains(why, task):
    if "Repair refused" in why:
        k, reason = sentence_with_option(rf"Repair refused {OPTION}(, since .*?)\. ", why, task)
        assert not (task.within_budget[k] and task.fits[k])
        assert_names_the_limits(reason, task, k)
    if task.cause == "out_of_reach":
        k, rest = sentence_with_option(rf"The fastest, {OPTION}, (.*)", why, task)
        assert task.delays_s[k] == task.delays_s.min()
        assert stated(rf"taken {NUMBER} s", rest) == about(task.delays_s[k])
        return
    k, rest = sentence_with_option(rf"{OPTION} would have (taken .*?)\.(?: |$)", why, task)
    assert task.in_time[k]
    assert stated(rf"taken {NUMBER} s", rest) == about(task.delays_s[k])
    assert_names_the_limits(rest, task, k)
    allowed = task.in_time & task.within_budget
    assert ("No limit ruled it out" in why) == (allowed & task.fits).any()
    if (allowed & task.fits).any():
        assert task.risks[k] == task.risks[allowed & task.fits].min()
    elif not allowed.any():
        assert task.risks[k] == task.risks[task.in_time].min()
    elif task.fits[1:].any():
        assert allowed[k]
        k, rest = sentence_with_option(rf"with room was {OPTION}\. (.*)", why, task)
        assert task.delays_s[k] == task.delays_s[task.fits].min()
        assert stated(rf"taken {NUMBER} s", rest) == about(task.delays_s[k])
        assert ("over the budget" in rest) == task.in_time[k]
    else:
        assert "There was no room for any option." in why


@pytest.mark.parametrize("scenario", [CROWDED, OFFLOAD], ids=["paper", "offload"])
def test_each_failure_has_the_option_and_the_numbers_of_a_plain_loop(page, tmp_path, scenario):
    names = list(BUILT_IN_OF.values())
    replayed(tmp_path, names, scenario)
    causes, sentences = set(), ""
    for name in names:
        shown = panels(page, tmp_path, name)
        for at, task in failed_tasks(name, scenario).items():
            assert_explains(shown[at]["why"], task)
            causes.add(task.cause)
            sentences += shown[at]["why"]
    assert causes == set(CAUSES)
    assert re.search(r"Repair refused [^.]*, since its risk", sentences)
    assert re.search(r"Repair refused [^.]*, since (only )?\d+ MHz was left", sentences)


def test_a_task_that_went_into_the_outage_says_so(page, tmp_path):
    to_server_0 = Agent(lambda _: np.tile([2, 0, 0, 0], 9), rules={"enforce_budget": False})
    tasks = replayed(tmp_path, {"mine": to_server_0}, OFFLOAD.replace(outage={"server": 0}))
    slot, user = tasks.query("slot == 5 and place == 2").iloc[0][["slot", "user"]]
    visit(page, tmp_path, slot=slot, user=user)
    assert page.inner_text(".why").startswith("It was sent to server 0, which was down.")
    assert "0 down" in page.inner_text(".servers")
    key = page.inner_text("#key")
    assert "✕ is a server that is down" in key
    assert all(f"{OUTCOMES[cause]}. " in key for cause in CAUSES)


def test_repair_judges_continuous_shares_after_it_has_scaled_them_down(page, tmp_path):
    everything = Agent(lambda _: np.ones(24), rules={"allocation": "continuous"})
    tasks = replayed(tmp_path, {"mine": everything}, CROWDED)
    shown = panels(page, tmp_path, "mine")
    refused = tasks[tasks["repaired"]]
    assert len(refused)
    for task in refused.itertuples():
        why = shown[task.slot, task.user]["why"]
        mhz, risk, budget = stated(
            rf"^Repair scaled .* refused server 0, {NUMBER} MHz .*? risk of {NUMBER} was over the "
            rf"budget of {NUMBER}",
            why,
        )
        assert [mhz] == about(20 / (tasks["slot"] == task.slot).sum())
        assert risk > budget


def test_a_late_task_never_shows_a_delay_that_equals_its_deadline(page, tmp_path):
    free = CROWDED.replace(enforce_budget=False, tasks={"deadline_s": [0.5, 0.5]})
    policies = {"mine": Agent(lambda _: np.zeros(24), rules={"enforce_budget": False})}
    task = replayed(tmp_path / "first", policies, free).dropna(subset="delay_s").iloc[0]
    deadline_s = task["delay_s"] * (1 - 1e-7)
    just_missed = free.replace(tasks={"deadline_s": [deadline_s, deadline_s]})
    replayed(tmp_path / "second", policies, just_missed)
    shown = panels(page, tmp_path / "second", "mine")[task["slot"], task["user"]]
    delay, deadline = stated(rf"It took {NUMBER} s, and its deadline was {NUMBER} s", shown["why"])
    assert delay > deadline == pytest.approx(deadline_s)
    assert (shown["True delay"], shown["Deadline"]) == (f"{delay} s", f"{deadline} s")


def test_a_click_on_a_grid_or_a_map_selects_and_the_keyboard_plays(page, folder):
    visit(page, folder)
    assert page.locator("#periods div").all_inner_texts() == ["stress", "outage"]
    click_cell(page, 3, 4)
    assert title(page).startswith("User 4 in slot 3: ")
    on_map = "mapFrame(document.querySelector('.map')).onCanvas(WORLD.map.users[2][7])"
    x, y = page.evaluate(on_map)
    page.locator(".map").last.click(position={"x": x, "y": y}, force=True)
    assert title(page).startswith("User 7 in slot 3: ")

    page.focus("#slot")
    page.keyboard.press("Home")
    page.keyboard.press("ArrowRight")
    assert page.inner_text("#clock") == "Slot 2 of 14"
    page.keyboard.press("End")
    page.locator(".grid").first.focus()
    page.keyboard.press("ArrowLeft")
    page.keyboard.press("ArrowUp")
    assert (fields_of(page)["slot"], fields_of(page)["user"]) == ("13", "6")
    page.keyboard.press("Space")
    page.wait_for_function("clock.textContent === 'Slot 14 of 14' && timer === null")
    assert fields_of(page)["slot"] == "14"
    returns = read(folder).episodes.query("seed == @SEED").set_index("policy")["return"]
    gap = returns[HOSTILE] - returns["aegis"]
    assert page.inner_text("#gap-title") == f"{HOSTILE} minus aegis: {gap:+.1f} so far"


def figures_of_user(tasks):
    """The share on time, and the slots of the first of the longest runs of failures."""
    rows = tasks[["slot", "cause"]].to_numpy()
    series = itertools.groupby(rows, key=lambda row: row[1] != "")
    runs = [[slot for slot, _ in run] for has_failed, run in series if has_failed]
    return (tasks["cause"] == "").mean(), max(runs, key=len, default=[])


def user_rows(page):
    rows = page.locator("#users tbody tr").all_inner_texts()
    return [[cell.strip() for cell in row.split("\t")] for row in rows]


def test_each_user_has_its_figures_and_a_heading_sorts_the_table_and_the_grids(page, folder, tasks):
    visit(page, folder)
    figures = {key: figures_of_user(some) for key, some in tasks.groupby(["policy", "user"])}
    assert len(user_rows(page)) == 9
    for user, *cells in user_rows(page):
        for policy, (share, run) in zip((HOSTILE, "aegis"), (cells[:2], cells[2:]), strict=True):
            on_time, slots = figures[policy, int(user)]
            assert float(share.removesuffix("%")) == pytest.approx(100 * on_time, abs=0.051)
            ends = list(dict.fromkeys(slots[:1] + slots[-1:]))
            assert stated(r"\d+", run) == [len(slots), *ends]

    def order():
        return [int(row[0]) for row in user_rows(page)]

    page.get_by_role("button", name="On time").first.click()
    assert order() == sorted(range(9), key=lambda user: figures[HOSTILE, user][0])
    page.keyboard.press("Space")
    assert order() == sorted(range(9), key=lambda user: -figures[HOSTILE, user][0])
    page.get_by_role("button", name="Longest run").last.click()
    assert order() == sorted(range(9), key=lambda user: -len(figures["aegis", user][1]))
    worst, second = order()[:2]
    click_cell(page, 2, 1)
    assert title(page).startswith(f"User {second} in slot 2: ")
    page.locator("#users tbody tr").first.get_by_role("button").last.click()
    assert title(page).startswith(f"User {worst} in slot {figures['aegis', worst][1][0]}: ")


def picture(page):
    """All that the page shows."""
    return page.evaluate("""() => [
        document.body.innerText,
        [...document.querySelectorAll("select, input")].map((control) => control.value),
        [...document.querySelectorAll("canvas")].map((canvas) => canvas.toDataURL()),
    ]""")


def test_back_and_a_sent_address_give_the_same_view(page, folder):
    page.goto((folder / "replay.html").as_uri())
    at_first = picture(page)
    page.get_by_label("Left policy").select_option("aegis-no-budget")
    page.get_by_label("Right policy").select_option(HOSTILE)
    page.get_by_role("button", name="On time").last.click()
    before_the_click = picture(page)
    click_cell(page, 6, 2)
    chosen, address = picture(page), page.evaluate("location.href")
    assert at_first != before_the_click != chosen

    page.click("#report")
    page.wait_for_url("**/report.html")
    page.go_back()
    assert picture(page) == chosen
    page.go_back()
    assert picture(page) == before_the_click
    for _change in range(3):
        page.go_back()
    assert picture(page) == at_first
    page.goto("about:blank")
    page.goto(address)
    assert picture(page) == chosen
    assert page.inner_text("#gap-title").startswith(f"aegis-no-budget minus {HOSTILE}")


def test_an_address_that_names_something_unknown_gets_a_warning(page, folder):
    visit(page, folder, left="<b>gone", slot=99, user=2)
    assert "left=<b>gone and slot=99, which this replay" in page.inner_text("#address-warning")
    assert title(page).startswith("User 2 in slot 1: ")
    click_cell(page, 3, 4)
    assert page.is_hidden("#address-warning")


def test_it_names_the_models_and_counts_their_tasks(page, tmp_path):
    scenario = with_models([WHOLE | {"name": HOSTILE}, SPLIT])
    tasks = replayed(tmp_path, ["random"], scenario).query("place > 0")
    slot, user = tasks.query("variant == 0").iloc[-1][["slot", "user"]]
    visit(page, tmp_path, slot=slot, user=user)
    assert HOSTILE in page.inner_text(".task")
    rows = page.locator(".models").first.locator("tr").all_inner_texts()[1:]
    counts = tasks[tasks["slot"] <= slot]["model"].value_counts().to_dict()
    assert {row.split("\t")[0]: int(row.split("\t")[1]) for row in rows} == counts


def test_a_folder_of_an_earlier_release_says_that_it_has_no_options(page, tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/v4/results", tmp_path / "results")
    write_replay(folder, read(folder))
    shown = panels(page, folder, "aegis").values()
    failures = [panel["why"] for panel in shown if not panel["title"].endswith("On time")]
    assert failures
    assert all("from an earlier release" in why for why in failures)
    assert len(user_rows(page)) == 6


def test_a_large_scenario_shows_a_stated_part_of_its_main_setting(tmp_path):
    given = {"scenario": {"n_users": 90, "n_slots": 5}, "users": [3, 90], "seeds": 1}
    evaluate(["aegis"], **given, explain=True, out=tmp_path)
    page = " ".join((tmp_path / "replay.html").read_text().split())
    assert "the first 5 of 5 slots, and the first 80 of 90 users" in page
    assert "These figures are for the part that is shown." in page
