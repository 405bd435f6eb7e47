"""Write replay.html: one file that holds its data, its style and its scripts."""

from pathlib import Path

import jinja2

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.benchmark.running.account import losses
from aegis_agents.report.figures.accounts import EARNED_COLOUR, LOSS_COLOURS
from aegis_agents.report.figures.selection import shown_policies
from aegis_agents.report.figures.style import looks
from aegis_agents.report.wording.footnotes import footnotes, marked_name
from aegis_agents.report.wording.labels import CAUSE_MEANINGS, label, setting_name
from aegis_agents.support.files import write_unless_open

REPLAY_NAME = "replay.html"


def _first_pair(results: Results, names: list[str]) -> list[int]:
    """One of the user's agents beside the reference, as far as there are such."""
    others = [
        name for name in (*results.agents, *names) if name in names and name != results.reference
    ]
    pair = [*others[:1], *(name for name in (results.reference, *others[1:]) if name in names)]
    return [names.index(name) for name in (pair * 2)[:2]]


def _outcomes() -> list[dict[str, str]]:
    """In the order of the numbers of the causes."""
    on_time = {"name": "On time", "colour": EARNED_COLOUR, "meaning": "It met its deadline."}
    failures = [
        {"name": label(loss), "colour": LOSS_COLOURS[loss], "meaning": CAUSE_MEANINGS[loss]}
        for loss in losses(offloading=False)
    ]
    return [on_time, *failures]


def write_replay(folder: Path, results: Results) -> str | None:
    """The file's name, or None if no episode was kept for it."""
    records = {one["policy"]: one for one in results.records if "replay" in one}
    if not (names := [name for name in shown_policies(results) if name in records]):
        return None
    first, styles = records[names[0]], looks(results)
    data = {
        "world": first["replay"]["world"],
        "outcomes": _outcomes(),
        "pair": _first_pair(results, names),
        "policies": [
            {key: one for key, one in records[name]["replay"].items() if key != "world"}
            | {"id": name, "name": marked_name(results, name), "colour": styles[name]["color"]}
            for name in names
        ],
    }
    loader = jinja2.PackageLoader("aegis_agents.report", "replay")
    environment = jinja2.Environment(loader=loader, autoescape=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = environment.get_template(REPLAY_NAME).render(
        data=data,
        seed=first["seed"],
        setting=setting_name(results, results.main_setting),
        footnotes=footnotes(results, names),
        several_runs=[name for name in names if results.finished_runs(name) > 1],
    )
    write_unless_open(folder / REPLAY_NAME, page)
    return REPLAY_NAME
