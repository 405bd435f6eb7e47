"""A field that another leaves without effect is named, and no other field is."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from helpers import rollout
from place_helpers import METRES

from aegis_gym import Scenario, gate_threshold, load_scenario, sample_scenario
from aegis_gym.scenario.fields import merged
from aegis_gym.scenario.presets import PRESETS
from aegis_gym.scenario.void_fields import VoidFieldWarning

BASE = {
    "preset": "offload",
    "n_users": 12,
    "n_slots": 70,
    "resources": "scaled",
    "capacity": {"bandwidth_hz": 40e6, "compute_hz": 120e9},
    "estimate": {"method": "ewma"},
    "outage": None,
}
CHANGES = {
    "capacity": {"base_users": 20},
    "tasks": {
        **{"data_bits": (1e5, 2e5), "cycles": (1e8, 2e8), "deadline_s": (0.1, 0.2)},
        **{"activity_beta_a": 2, "activity_beta_b": 9, "activity_range": (0.1, 0.2)},
        **{"weights": (3, 4, 5), "weight_probabilities": (0, 0, 1)},
    },
    "mobility": {"min_distance_m": 200, "radius_m": 90, "speed_m_per_s": (20, 30)},
    "channel": {"reference_gain": 1e-6, "path_loss_exponent": 3, "fading_correlation": 0.1},
    "load": {
        **{"low_cycles": 9e9, "high_cycles": 9e9, "persistence": 0.1, "noise_cycles": 5e9},
        **{"low_to_high": 0.9, "high_to_low": 0.9},
    },
    "stress": {"start_slot": 9, "duration_slots": 2, "attenuation_db": 1, "load_factor": 3},
    "budget": {"rho_0": 0.1, "kappa_rec": 0.5, "risk_sensitivity": 2, "eta": 0.9},
    "estimate": {"smoothing": 0.1, "noise_db": 3},
    "reward": {"energy_price_per_j": 3},
    "servers": {"ring_m": 20},
    "device": {"compute_hz": (1e9, 2e9), "power_w": 9},
}


def causes(file):
    load = file("cpu", [[20 + k % 7] for k in range(80)], "load.csv")
    rsrp = file("rsrp", [[-90 - k % 7] for k in range(80)], "rsrp.csv")
    places = {"files": file("x,y", [(10 * k, 50) for k in range(12)]), **METRES}
    return {
        "nothing": {},
        "channel.trace": {"channel": {"trace": {"files": rsrp, "period_s": 1}}},
        "channel.process": {"channel": {"process": lambda *_: np.full((71, 12), 1e-11)}},
        "load.trace": {"load": {"trace": {"files": load, "period_s": 1}}},
        "load.process": {"load": {"process": lambda *_: np.full(71, 2e9)}},
        "tasks.process": {"tasks": {"process": lambda *_: np.ones((71, 12))}},
        "mobility.trace": {"mobility": {"centre": (0, 0), "trace": places}},
        "servers.sites": {"servers": {"sites": places}},
        "servers.positions_m": {"servers": {"positions_m": [(0, 0), (9, 9), (50, 0)]}},
        "fixed users": {
            "tasks": {"user_activity": 0.5, "user_weight": 2},
            "device": {"user_compute_hz": 1e9},
        },
        "own parts": {
            "budget": {
                "risk_function": lambda delay_s, deadline_s: min(1.0, delay_s / deadline_s / 3),
                "refill_function": lambda *_: 0.05,
            },
            "reward": {"function": lambda task: task.weight - task.energy_j},
        },
        "switches": {
            "resources": "fixed",
            "estimate": {"method": "previous"},
            "stress": {"enabled": False},
        },
    }


def episode_and_warnings(fields):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        env, rng = gym.make("AegisOffload-v0", scenario=fields), np.random.default_rng(0)
        steps, _ = rollout(env, lambda _: rng.integers(env.action_space.nvec))
    told = " ".join(str(one.message) for one in caught if one.category is VoidFieldWarning)
    return [(seen.tobytes(), reward) for seen, _, reward, _ in steps], told


def test_a_field_is_named_exactly_if_it_does_not_change_the_episode(file, monkeypatch):
    # Trials of the gate would take most of the time.
    monkeypatch.setattr("aegis_gym.env.configured.doubts_on", lambda scenario: {})
    for cause, fields in causes(file).items():
        fields = merged(BASE, fields)
        usual, _ = episode_and_warnings(fields)
        for title, section in CHANGES.items():
            for name, value in section.items():
                episode, told = episode_and_warnings(merged(fields, {title: {name: value}}))
                assert (episode == usual) == (f"{title}.{name}" in told), (cause, title, name)


def test_sites_beside_a_channel_of_ones_own():
    with_sites = Scenario(servers={"sites": {"files": "a.geojson"}})
    with pytest.warns(VoidFieldWarning, match="servers.sites has no effect on the gains, since"):
        with_sites.replace(channel={"process": lambda *_: None})


@pytest.mark.parametrize(
    ("fields", "void"),
    [
        ({"stress": {"start_slot": 200}}, "stress.start_slot"),
        ({"outage": {"start_slot": 200}}, "outage.start_slot"),
        ({"load": {"trace": {"files": "a", "period_s": 1, "time_unit": "ms"}}}, "time_unit"),
        ({"servers": {"sites": {"files": "a", "speedup": 2}}}, "servers.sites.speedup"),
    ],
)
def test_other_void_fields(fields, void):
    with pytest.warns(VoidFieldWarning, match=f"{void} has no effect"):
        Scenario(**fields)


@pytest.mark.filterwarnings("error::aegis_gym.scenario.void_fields.VoidFieldWarning")
def test_our_own_scenarios_and_plain_switches_give_no_warning():
    for name in PRESETS:
        load_scenario(name).replace(stress={"enabled": False}).replace(n_slots=9)
    gate_threshold("random-stress", seeds=[1_000_000])
    scenario = sample_scenario(0, n_slots=5)
    with pytest.warns(VoidFieldWarning, match="stress.load_factor"):
        scenario.replace(stress={"load_factor": 3})
