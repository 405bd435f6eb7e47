"""Scenario files, presets and their errors."""

import codecs
import contextlib
import io
import json
import re

import pytest
from helpers import make, python, scenarios
from hypothesis import given

from aegis_gym import Scenario, gate_threshold, load_scenario, sample_scenario
from aegis_gym.__main__ import main
from aegis_gym.scenario.template import commented_toml

EXPECTED = Scenario(n_users=2, capacity={"bandwidth_hz": 30e6}, budget={"eta": (0.1, 0.4)})
TEXTS = {
    "a.toml": "n_users = 2 # é\n[capacity]\nbandwidth_hz = 30e6\n[budget]\neta = [0.1, 0.4]\n",
    "a.json": '{"n_users": 2,\n"capacity": {"bandwidth_hz": 30e6}, "budget": {"eta": [0.1, 0.4]}}',
    "a.YAML": "n_users: 2\ncapacity:\n  bandwidth_hz: 30e6\n"
    "budget:\n  eta: [0.1, 0.4]\nload: {trace: ~}",
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_format_and_encoding_reads_alike(tmp_path, name, encoding):
    (tmp_path / name).write_bytes(codecs.encode(TEXTS[name].replace("\n", "\r\n"), encoding))
    assert make(scenario=tmp_path / name).unwrapped.scenario == EXPECTED


def test_yaml_numbers_are_decimal(tmp_path):
    (tmp_path / "a.yml").write_text("n_users: 040\nenforce_budget: no\n")
    assert load_scenario(tmp_path / "a.yml") == Scenario(n_users=40, enforce_budget=False)


def test_no_stress_must_be_asked_for(tmp_path):
    assert Scenario(stress=None) == Scenario(stress=False) == load_scenario("no-stress")
    (tmp_path / "a.yml").write_text("stress:\n")
    with pytest.raises(ValueError, match="stress = '': expected a section"):
        load_scenario(tmp_path / "a.yml")


def test_keywords_change_only_what_they_name():
    scenario = make(
        scenario=EXPECTED, resources="scaled", budget={"kappa_rec": 0}
    ).unwrapped.scenario
    assert (scenario.resources, scenario.budget.kappa_rec, scenario.budget.eta) == (
        "scaled",
        0,
        (0.1, 0.4),
    )
    with pytest.raises(ValueError, match="frozen"):
        scenario.n_users = 3


@given(scenario=scenarios())
def test_the_template_and_the_stored_form_read_back(tmp_path_factory, scenario):
    path = tmp_path_factory.mktemp("scenario") / "a.toml"
    path.write_text(commented_toml(scenario))
    assert load_scenario(path) == scenario
    assert load_scenario(json.loads(scenario.model_dump_json())) == scenario


def test_the_command_prints_the_default_and_reports_faults(tmp_path):
    (tmp_path / "a.toml").write_text(python("-m", "aegis_gym").stdout)
    assert load_scenario(tmp_path / "a.toml") == Scenario()
    failed = python("-m", "aegis_gym", "no-stres", check=False)
    assert failed.returncode == 2
    assert re.fullmatch(r"error: no-stres: .*did you mean no-stress\?\n", failed.stderr)


def test_the_command_prints_in_a_notebook_whose_output_has_no_buffer(monkeypatch):
    monkeypatch.setattr("sys.argv", [""])
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main()
    assert printed.getvalue() == commented_toml(Scenario())


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"n_user": 3}, "n_user is not a setting; did you mean n_users?"),
        ({"eta": 0.3}, "did you mean budget.eta?"),
        ({"capacity": {"bandwidth": 1}}, "did you mean capacity.bandwidth_hz?"),
        ({"load": {"trace": {"files": "a", "period": 1}}}, "did you mean load.trace.period_s?"),
        (
            {"capacity": {"bandwidth_hz": 50}},
            "capacity.bandwidth_hz = 50: expected a number or a list of numbers from 1000",
        ),
        ({"n_users": True}, "n_users = True: expected a whole number"),
        ({"n_users": 2.5}, "n_users = 2.5: expected a whole number"),
        ({"n_users": 10**9}, "from 1 to 100000"),
        ({"slot_s": float("nan")}, "slot_s = nan"),
        ({"resources": "big"}, 'expected "fixed" or "scaled"'),
        ({"tasks": {"cycles": (9, 2)}}, "tasks.cycles = (9, 2): expected a pair [low, high]"),
        ({"tasks": {"cycles": [9]}}, "tasks.cycles = [9]: expected a pair [low, high]"),
        ({"tasks": {"deadline_s": (0.5, 1.5)}}, "longer than a slot"),
        ({"tasks": {"weights": (1, 2)}}, "one probability for each of the 2 weights"),
        ({"budget": {"eta": (0.1, 0.2)}}, "budget.eta has 2 values for 40 users"),
        ({"budget": 3}, "budget = 3: expected a section"),
        ({"capacity": {"compute_levels_hz": (2e9, 1e9)}}, "must rise"),
        ({"capacity": {"compute_levels_hz": ()}}, "expected a list of numbers"),
        ({"capacity": {"compute_levels_hz": [1e9 * k for k in range(1, 99)]}}, "the limit is 64"),
        ({"n_users": 10_000, "n_slots": 100_000}, "the limit is 100,000,000"),
        ({"channel": {"process": "os:system"}}, "a file of settings runs no code"),
        ({"channel": {"trace": {"column": "x"}}}, "channel.trace.files is missing"),
        ({"load": {"trace": {"files": ["x"]}}}, "load.trace: set either time_column or"),
        ({"format_version": 99}, "newer than this aegis-gym reads"),
        ({"render_mode": "movie"}, "render_mode must be one of"),
    ],
)
def test_a_bad_field_is_explained(fields, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        make(**fields)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.toml", None, "cannot be read"),
        ("a.toml", b"n_users = = 2", "not valid TOML.*line 1"),
        ("a.json", b'{"n_users": 2, "n_users": 3}', "n_users is set twice"),
        ("a.yaml", b"n_users: 2\nn_users: 3", "n_users is set twice"),
        ("a.yaml", b"- 1", "settings by name"),
        ("a.yaml", b"a: [", "not valid YAML"),
        ("a.json", b"[" * 100_000, "nested too deeply"),
        ("a.json", b"PK\x03\x04\x00\x00 and more bytes", "not a text file"),
        ("a.json", b" " * 20_000_001, "the limit is"),
    ],
    ids=range(9),
)
def test_a_bad_file_is_named(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        load_scenario(tmp_path / name)


def test_an_empty_file_says_that_it_gives_the_defaults(tmp_path):
    (tmp_path / "a.toml").write_text("# nothing yet\n")
    with pytest.warns(UserWarning, match="a.toml sets nothing"):
        assert load_scenario(tmp_path / "a.toml") == Scenario()


def test_the_sampler_is_seeded_wide_and_takes_fixed_fields():
    some = [sample_scenario(seed) for seed in range(25)]
    assert some[3] == sample_scenario(3) != some[4]
    bandwidth_each = [one.total_bandwidth_hz / one.n_users for one in some]
    assert min(bandwidth_each) < 0.5e6 < 3e6 < max(bandwidth_each)
    assert len({len(one.capacity.compute_levels_hz) for one in some}) > 3
    fixed = sample_scenario(3, n_levels=6, n_users=9, budget={"gate_threshold": 0.25})
    assert (fixed.n_users, fixed.budget.gate_threshold) == (9, 0.25)
    assert len(fixed.capacity.bandwidth_levels_hz) == 6
    with pytest.raises(ValueError, match="seed must be"):
        sample_scenario(-1)


@pytest.mark.parametrize("name", ["light", "offload-one-server"])
def test_a_preset_has_its_own_gate_threshold(name):
    assert load_scenario(name).budget.gate_threshold == pytest.approx(
        gate_threshold(name), abs=1e-4
    )


def test_varied_offloading_scenarios_differ_in_what_is_scarce():
    some = [sample_scenario(seed, preset="offload", n_slots=12) for seed in range(25)]
    assert {one.servers.count for one in some} == set(range(1, 7))
    for value_of, spread in (
        (lambda one: one.n_users, 4),
        (lambda one: one.total_bandwidth_hz / one.total_compute_hz, 8),
        (lambda one: one.device.compute_hz[0], 10),
        (lambda one: one.reward.energy_price_per_j, 10),
    ):
        assert max(map(value_of, some)) > spread * min(map(value_of, some))
    assert sample_scenario(3, preset="offload", n_slots=12) == some[3]
    few, many = (
        sample_scenario(3, preset="offload", n_users=600, servers={"count": count}, n_slots=2)
        for count in (2, 8)
    )
    assert few.total_compute_hz == pytest.approx(many.total_compute_hz, rel=0.01)
    with pytest.raises(ValueError, match="keeps its levels"):
        sample_scenario(0, preset="offload", n_levels=4)
    with pytest.raises(ValueError, match='preset must be "paper" or "offload"'):
        sample_scenario(0, preset="light")
