"""Models in milliseconds, and the fields that they become."""

import pickle
import re
import tomllib

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, TRAINING_SEED, make, make_offload
from model_helpers import BRIEF, MODELS, SERVER_ONLY, SMALL_MODEL, SPLIT, WHOLE, with_models

from aegis_gym import Scenario, gate_threshold, load_scenario, multiagent
from aegis_gym.scenario.template import commented_toml


def test_the_derived_fields_follow_the_documented_rules():
    models = [WHOLE | {"server_ms": 20}, SPLIT]
    scenario = with_models(models, tasks={"deadline_s": (0.1, 0.41)})
    factor = (1.2e9 / 0.515e9) * (0.55 / 0.255)
    assert 12e9 * factor > 60e9  # So the highest level is the whole server.
    assert scenario.capacity.compute_levels_hz == pytest.approx(np.arange(1, 7) * 10e9)
    assert scenario.budget.reference_compute_hz == pytest.approx(30e9)
    assert scenario.tasks.cycles == pytest.approx((1.2e9, 1.2e9))
    assert scenario.tasks.data_bits == (160_000, 320_000)
    assert scenario.variants.data_factor == (1, 0.2)
    assert scenario.variants.accuracy == (0.9, 0.9)
    assert scenario.slot_s == pytest.approx(0.5)
    assert scenario.load.range_cycles == pytest.approx((0.75e9, 16.5e9))
    relaxed = scenario.replace(tasks={"deadline_s": (1, 2)})
    factor = (1.2e9 / 0.515e9) * (0.55 / 1.5)
    assert relaxed.capacity.compute_levels_hz == pytest.approx(np.arange(1, 7) * 2e9 * factor)
    assert relaxed.budget.reference_compute_hz == pytest.approx(6e9 * factor)


def test_the_derived_amounts_fit_servers_of_any_size():
    scenario = with_models(resources="scaled", n_users=20, servers={"speed": (0.4, 1, 2)})
    assert scenario.server_compute_hz == pytest.approx([12e9, 30e9, 60e9])
    assert scenario.capacity.compute_levels_hz[-1] == pytest.approx(60e9)
    assert scenario.budget.reference_compute_hz == pytest.approx(12e9)


def test_a_stated_field_wins_and_stays_through_a_change():
    stated = {"capacity": {"compute_levels_hz": (5e9, 9e9)}, "load": {"low_cycles": 1e8}}
    scenario = with_models(slot_s=0.1, **stated).replace(models=[SMALL_MODEL])
    assert scenario.capacity.compute_levels_hz == (5e9, 9e9)
    assert (scenario.slot_s, scenario.budget.gate_threshold) == (0.1, 0.6)
    assert (scenario.load.low_cycles, scenario.load.high_cycles) == pytest.approx((1e8, 2.2e9))


def test_the_threshold_is_computed_and_follows_only_what_it_depends_on():
    fields = {"n_users": 3, "n_slots": 10, "tasks": BRIEF["tasks"], "models": MODELS}
    scenario = Scenario(**fields)
    threshold = scenario.budget.gate_threshold
    assert threshold == pytest.approx(gate_threshold(scenario), rel=1e-3)
    rules = {"estimate": {"method": "ewma"}, "budget": {"kappa_rec": 0}, "enforce_budget": False}
    assert scenario.replace(**rules).budget.gate_threshold == threshold
    far = {"mobility": {"radius_m": 600}}
    assert scenario.replace(**far).budget.gate_threshold > threshold + 0.01
    assert scenario.replace(**far) == Scenario(**fields, **far)


def test_a_users_process_is_not_run_again_for_a_change_that_leaves_the_gate_alone():
    calls = []

    def load(rng, scenario):
        calls.append(1)
        return np.zeros(scenario.n_slots + 1)

    scenario = Scenario(n_users=2, n_slots=3, models=[WHOLE], load={"process": load})
    count = len(calls)
    scenario.replace(scheduler={"gamma": 1}, servers={})
    assert len(calls) == count > 0


def test_every_way_to_state_them_gives_one_scenario(workdir, file):
    expected = with_models()
    rows = ["large,0.9,20000-40000,6.5,30.4,", "medium,0.8,15000,3.2,,", "cut,0.9,6000,4.1,,9"]
    header = "name,accuracy,input_bytes,server_ms,device_ms,head_ms"
    file(header, [*rows, "small,0.6,30000,2.1,8.2,"], "mine/models.csv")
    file('preset = "offload"', ['models_file = "models.csv"'], "mine/my.toml")
    found = [
        load_scenario("mine/my.toml", **BRIEF),
        load_scenario("offload", models=MODELS, **BRIEF),
        load_scenario("offload").replace(models_file="mine/models.csv", **BRIEF),
        load_scenario("offload", **BRIEF).replace(models=MODELS),
        load_scenario("mine/my.toml", models=[WHOLE], **BRIEF).replace(models=MODELS),
        make_offload(models=MODELS, **BRIEF).unwrapped.scenario,
        gym.make_vec("AegisOffloadTasks-v0", 2, models=MODELS, **BRIEF).unwrapped.scenario,
        multiagent.vector_env(1, "offload", models=MODELS, **BRIEF).scenario,
        pickle.loads(pickle.dumps(with_models(n_users=2))).replace(n_users=6),
    ]
    (workdir / "mine/models.csv").unlink()
    found.append(found[0].replace(n_users=6))
    assert [scenario == expected for scenario in found] == [True] * len(found)
    assert all(scenario.models == expected.models for scenario in found)


def test_the_printed_file_and_an_environments_spec_give_the_same_scenario():
    scenario = with_models([WHOLE | {"name": 'a "b" \\ # é'}, SPLIT, SERVER_ONLY])
    assert load_scenario(tomllib.loads(commented_toml(scenario))) == scenario
    env = make_offload(scenario=scenario, tasks={"deadline_s": (0.1, 0.2)})
    spec = gym.envs.registration.EnvSpec.from_json(env.spec.to_json())
    assert gym.make(spec).unwrapped.scenario == env.unwrapped.scenario
    assert env.unwrapped.scenario.slot_s == pytest.approx(0.2 / 0.82)


def test_a_list_that_is_changed_later_does_not_change_the_scenario():
    models, tasks = [dict(WHOLE)], {"deadline_s": [0.02, 0.05]}
    scenario = Scenario(**BRIEF | {"models": models, "tasks": tasks})
    models[0]["server_ms"] = 1
    tasks["deadline_s"][1] = 0.5
    assert scenario.replace(n_users=6) == scenario


def test_one_plain_model_is_the_papers_problem():
    model = SERVER_ONLY | {"accuracy": 1}
    env = make(models=[model], n_users=2, n_slots=2, budget=BRIEF["budget"])
    env.reset(seed=TRAINING_SEED)
    assert env.unwrapped.world.cycles.max() == pytest.approx(155e9 * 3.2e-3)
    with pytest.raises(ValueError, match="cannot express device, variants; use AegisOffload-v0"):
        make(models=MODELS, budget=BRIEF["budget"])


def test_there_is_a_device_only_if_a_model_uses_it():
    assert with_models([SERVER_ONLY]).device is None
    assert with_models([WHOLE], device=False).device is None
    assert Scenario(models=[SPLIT], budget=BRIEF["budget"]).device.power_w == 2
    with pytest.warns(UserWarning, match=r"no device for device\.power_w"):
        with_models([SERVER_ONLY], device={"power_w": 1})


def without(model, name):
    return {key: value for key, value in model.items() if key != name}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"models": [WHOLE, without(SPLIT, "server_ms")]},
            "models.1 ('cut'): server_ms is missing",
        ),
        ({"models": [without(WHOLE, "name")]}, "models.0: name is missing"),
        ({"models": [WHOLE | {"device_ms": -3}]}, "models.0 ('large'): device_ms = -3"),
        ({"models": [WHOLE | {"server_ms": 0}]}, "models.0 ('large'): server_ms = 0"),
        ({"models": [WHOLE | {"server_ms": True}]}, "models.0 ('large'): server_ms = True"),
        ({"models": [SPLIT | {"head_ms": -1}]}, "models.0 ('cut'): head_ms = -1"),
        ({"models": [WHOLE | {"accuracy": 50.2}]}, "('large'): accuracy = 50.2 seems to be in per"),
        ({"models": [WHOLE | {"accuracy": "0.5%"}]}, "seems to be in per cent"),
        ({"models": [WHOLE | {"input_bytes": [9, 1]}]}, "('large'): input_bytes = [9, 1]"),
        (
            {"models": [WHOLE | {"device_s": 1}]},
            "device_s is not a setting; did you mean device_ms",
        ),
        ({"models": [WHOLE | {"name": "a\nb"}]}, "a name must be one line"),
        ({"models": [WHOLE, WHOLE]}, "models.1 ('large'): models.0 has the same name"),
        ({"models": WHOLE}, "in double brackets"),
        ({"models": []}, "a table for each model"),
        ({"models": ["yolo"]}, "models.0 must be a table"),
        ({"models": MODELS, "models_file": "a.csv"}, "not both"),
        ({"models_file": "absent.csv"}, "models_file absent.csv: cannot be read"),
        ({"tasks": {"cycles": (1e8, 1e8)}}, "tasks.cycles and models state the same thing"),
        ({"variants": {"accuracy": (1, 1)}}, "variants.accuracy and models state the same thing"),
        ({"device": {"user_compute_hz": 1e9}}, "use the models' device_ms, or device.speed"),
        ({"device": False}, "models.2 ('cut'): head_ms needs a device"),
        ({"capacity": {"compute_hz": (1e9, 2e9, 3e9)}}, "give servers.speed a factor"),
        ({"servers": {"speed": (1, 2)}}, "servers.speed has 2 values for 3 server(s)"),
        ({"device": {"speed": (1, 2)}}, "device.speed has 2 values for 6 users"),
        ({"models": [SERVER_ONLY | {"server_ms": 3200}]}, "is tasks.deadline_s in seconds?"),
        ({"models": [SPLIT | {"head_ms": 48}]}, "no model can meet any deadline"),
    ],
)
def test_bad_input_names_its_cause(changes, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        with_models().replace(**changes)


def test_times_in_seconds_are_doubted():
    with pytest.warns(UserWarning, match="Are the models' times in milliseconds"):
        with_models([SERVER_ONLY | {"server_ms": 0.0032}])


@pytest.mark.filterwarnings("error")
def test_only_a_stated_field_is_called_void():
    def load(rng, scenario):
        return np.zeros(scenario.n_slots + 1)

    scenario = with_models(load={"process": load})
    with pytest.warns(
        UserWarning, match=r"capacity\.compute_hz has no effect on the models' times"
    ):
        scenario.replace(capacity={"compute_hz": 1e11})


def test_the_example_has_its_measured_times():
    scenario = load_scenario(ROOT / "examples/yolo.toml", budget=BRIEF["budget"])
    cycles, variants = scenario.tasks.cycles[0], scenario.variants
    at_server = np.multiply(variants.cycles_factor, cycles) / scenario.server_compute_hz[0]
    on_device = np.multiply(variants.device_factor, cycles) / scenario.device.compute_hz[0]
    assert 1000 * at_server == pytest.approx([6.5, 3.2, 2.1], rel=1e-12)
    assert 1000 * on_device == pytest.approx([30.4, 14.3, 8.2], rel=1e-12)
