"""The replay, in a headless browser."""

import shutil

import pandas as pd
import pytest
from helpers import small_offload
from model_helpers import SPLIT, WHOLE, with_models
from playwright.sync_api import sync_playwright

from aegis_agents import Agent, evaluate

BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
HOSTILE = "</script><img src=x onerror=alert(1)>"
OUTCOMES = {"out_of_reach": "Out of reach", "late": "Late", "no_budget": "No budget"}
OUTCOMES |= {"no_room": "No room", "passed_over": "Passed over", "": "On time"}


@pytest.mark.skipif(not BROWSER, reason="it needs Chromium on the PATH")
def test_a_selected_cell_matches_the_task_log_and_the_keyboard_plays(tmp_path):
    policies = {"aegis": "aegis", HOSTILE: Agent("random"), "local-only": "local-only"}
    given = {"scenario": small_offload(budget={"maximum": 0.4}), "seeds": 2, "first_seed": 3}
    episodes = evaluate(policies, **given, explain=True, log_tasks=True, out=tmp_path)
    tasks = pd.read_csv(tmp_path / "tasks.csv.gz").query("seed == 3").fillna({"cause": ""})
    with sync_playwright() as playwright:
        page, faults = playwright.chromium.launch(executable_path=BROWSER).new_page(), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda one: one.url.endswith("replay.html") or faults.append(one.url))
        page.goto((tmp_path / "replay.html").as_uri())
        assert page.inner_text("#gap-title").startswith(f"{HOSTILE} minus aegis")
        assert page.locator("#periods div").all_inner_texts() == ["stress", "outage"]
        page.get_by_label("Right policy").select_option("local-only")

        mine = tasks[tasks["policy"] == HOSTILE]
        samples = mine.groupby(["cause", "repaired"]).tail(1)
        assert set(samples["cause"]) == set(OUTCOMES)
        for slot, user in samples[["slot", "user"]].to_numpy().tolist():
            middle = """([slot, user]) => {
                const frame = gridFrame(document.querySelector(".grid"));
                return {x: frame.x(slot + 0.5), y: frame.y(user + 0.5)};
            }"""
            page.locator(".grid").first.click(
                position=page.evaluate(middle, [slot, user]), force=True
            )
            assert page.inner_text("#task-title") == f"User {user} in slot {slot}"
            lines = [one.split("\t") for one in page.locator("#task tr").all_inner_texts()]
            rows = tasks.query("slot == @slot and user == @user").set_index("policy")
            for k, name in enumerate((HOSTILE, "local-only"), 1):
                assert_shows({line[0]: line[k] for line in lines}, rows.loc[name])

        page.focus("#slot")
        page.keyboard.press("Home")
        page.keyboard.press("ArrowRight")
        assert page.inner_text("#clock") == "Slot 2 of 14"
        page.keyboard.press("End")
        page.locator(".grid").first.focus()
        page.keyboard.press("ArrowLeft")
        page.keyboard.press("Space")
        page.wait_for_function(
            "clock.textContent === 'Slot 14 of 14' && play.textContent === 'Play'"
        )
        returns = episodes.query("seed == 3").set_index("policy")["return"]
        gap = returns[HOSTILE] - returns["local-only"]
        assert page.inner_text("#gap-title").endswith(f"{gap:+.1f} so far")
    assert faults == []


@pytest.mark.skipif(not BROWSER, reason="it needs Chromium on the PATH")
def test_it_names_the_models_and_counts_their_tasks(tmp_path):
    scenario = with_models([WHOLE | {"name": HOSTILE}, SPLIT])
    evaluate(["random"], scenario=scenario, seeds=1, explain=True, log_tasks=True, out=tmp_path)
    tasks = pd.read_csv(tmp_path / "tasks.csv.gz").query("place > 0")
    slot, user = tasks.query("variant == 0").iloc[-1][["slot", "user"]]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=BROWSER).new_page()
        page.goto((tmp_path / "replay.html").as_uri())
        page.evaluate(f"select({{slot: {slot}, user: {user}}})")
        assert HOSTILE in page.inner_text("#task")
        rows = page.locator(".models").first.locator("tr").all_inner_texts()[1:]
    counts = tasks[tasks["slot"] <= slot]["model"].value_counts().to_dict()
    assert {row.split("\t")[0]: int(row.split("\t")[1]) for row in rows} == counts


def assert_shows(shown, task):
    assert shown["Outcome"] == OUTCOMES[task["cause"]]
    numbers = {"Risk": "predicted_risk", "Budget": "budget", "Deadline": "deadline_s"}
    numbers |= {"Predicted delay": "predicted_delay_s", "True delay": "delay_s"}
    for line, column in numbers.items():
        text = shown[line].removesuffix(" s").replace("none", "nan").replace("endless", "1e4")
        assert float(text) == pytest.approx(min(task[column], 1e4), rel=1e-3, nan_ok=True)
    asked = ["nothing", f"device, variant {task['asked_variant']}"]
    amounts = f"{task['asked_bandwidth_hz'] / 1e6:g} MHz, {task['asked_compute_hz'] / 1e9:g} GHz"
    asked += [f"server {k}, {amounts}, variant {task['asked_variant']}" for k in range(3)]
    assert shown["Asked"] == asked[task["asked_place"]]
    assert shown["Granted"] == asked[task["place"]] + "; repair refused it" * bool(task["repaired"])


def test_a_large_scenario_shows_a_stated_part_of_its_main_setting(tmp_path):
    given = {"scenario": {"n_users": 90, "n_slots": 5}, "users": [3, 90], "seeds": 1}
    evaluate(["aegis"], **given, explain=True, out=tmp_path)
    page = " ".join((tmp_path / "replay.html").read_text().split())
    assert "the first 5 of 5 slots, and the first 80 of 90 users" in page
