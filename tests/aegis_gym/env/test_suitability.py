"""Warnings on values that do not suit a scenario."""

import warnings

import numpy as np
import pytest
from helpers import make, make_offload

from aegis_agents import evaluate
from aegis_gym import load_scenario
from aegis_gym.episodes import suitability
from aegis_gym.scenario.presets import PRESETS

BRIEF = {"n_users": 8, "n_slots": 30}


@pytest.fixture(autouse=True)
def _nothing_said_yet(monkeypatch):
    monkeypatch.setattr(suitability, "_warned", set())


def said(function, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **keywords)
    return [str(one.message) for one in caught if one.category is suitability.UnsuitedValueWarning]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"capacity": {"bandwidth_hz": 3e6}}, "reference_bandwidth_hz = 4e+06 is more than the 3e"),
        ({"capacity": {"compute_levels_hz": (2e11,)}}, "None of capacity.compute_levels_hz fits"),
        ({"budget": {"gate_threshold": 0.001}}, "The gate was never open in 20 trial"),
        ({"tasks": {"data_bits": (1, 1), "cycles": (1, 1), "deadline_s": (1, 1)}}, "always open"),
    ],
)
def test_each_doubt_is_said_once(fields, words):
    (message,) = said(make, **BRIEF, **fields)
    assert words in message
    assert said(make, **BRIEF, **fields) == []


def test_it_names_the_server_that_is_too_small():
    messages = said(make_offload, **BRIEF, servers={"speed": (1, 0.05, 1)})
    assert "more than the 3e+09 Hz that server 1 has" in messages[0]


@pytest.mark.parametrize("preset", PRESETS)
def test_no_preset_is_doubted(preset):
    assert suitability.doubts_on(load_scenario(preset)) == {}


def test_an_environment_never_calls_a_users_function_for_a_trial_but_an_evaluation_tries_a_copy():
    class Load:
        calls = 0

        def __call__(self, rng, scenario):
            self.calls += 1
            return np.full(scenario.n_slots + 1, 1.15e11)

    scenario = BRIEF | {"load": {"process": (load := Load())}}
    assert said(make, **scenario) == []
    (message,) = said(evaluate, ["aegis"], scenario=scenario, seeds=1)
    assert "never open" in message
    assert load.calls == 0


def test_a_sweep_has_one_note_for_all_its_settings(tmp_path, no_report):
    given = {"scenario": BRIEF, "sweep": {"capacity.bandwidth_hz": [2e6, 3e6, 5e7]}, "seeds": 1}
    (message,) = said(evaluate, ["aegis"], **given, out=tmp_path)
    assert "does not suit 2 of 3 settings" in message
    assert message in (tmp_path / "run.json").read_text()
