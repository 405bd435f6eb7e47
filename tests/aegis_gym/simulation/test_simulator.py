"""Three slots of the core with no world, against figures that were worked out by hand."""

import math

import numpy as np
import pytest

from aegis_gym import Scenario
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, REJECTED
from aegis_gym.simulation.metrics import METRICS
from aegis_gym.simulation.simulator import Simulator
from aegis_gym.simulation.slot import Conditions, Served, Tasks

# The server has bandwidth for one task. Every link has an SNR of 3, and so carries 2 Mbit/s.
# A task of 1 Gcycle computes for 0.2 s there. Every deadline is 1 s, and with this sensitivity,
# delays of 0.5 s, 1 s and 1.5 s have the risks 1/4, 1/2 and 3/4.
SCENARIO = Scenario(
    n_users=3,
    n_slots=3,
    stress=None,
    capacity={
        "bandwidth_hz": 1e6,
        "compute_hz": 10e9,
        "bandwidth_levels_hz": [1e6],
        "compute_levels_hz": [5e9],
    },
    channel={"transmit_power_w": 0.1, "noise_dbm_per_hz": -170},
    servers={"backlog": True},
    device={},
    variants={"accuracy": [1.0, 0.8], "data_factor": [1.0, 0.5], "cycles_factor": [1.0, 0.5]},
    reward={"energy_price_per_j": 1.0},
    budget={
        "maximum": 1.0,
        "eta": 1.0,
        "rho_0": 0.05,
        "kappa_rec": 0.2,
        "risk_sensitivity": 2 * math.log(3),
        "gate_threshold": 0.6,
        "window_slots": 2,
        "reference_bandwidth_hz": 1e6,
        "reference_compute_hz": 5e9,
    },
)
TO_SERVER = [FIRST_SERVER, 0, 1e6, 5e9]
SMALL_ON_DEVICE = [DEVICE, 1, 0, 0]


def tasks_of(*megabits):
    active = np.array(megabits) > 0
    return Tasks(
        active=active,
        weight=np.array([2.0, 1.0, 1.0]),
        data_bits=np.array(megabits) * 1e6,
        cycles=1e9 * active,
        deadline_s=1.0 * active,
        device_hz=np.full(3, 1e9),
    )


def estimate_of(load_cycles):
    return Conditions(gain=np.full((1, 3), 3e-13), load_cycles=np.array([load_cycles]))


def served(delay_s, energy_j, load_cycles):
    return Served(np.array(delay_s), np.array(energy_j), np.array([load_cycles]))


def near(*values):
    return pytest.approx(list(values), abs=1e-12)


def test_three_slots_give_the_figures_worked_out_by_hand():
    simulator = Simulator(SCENARIO)
    simulator.restart([0])
    ledger = simulator.ledgers

    # The queue is 0.1 s, so the reference delays are 0.5 s, 1 s and 1.5 s. The gate is open.
    tasks, estimate = tasks_of(0.4, 1.4, 2.4), estimate_of(1e9)
    assert simulator.gate(0, tasks, estimate) == near(0.25, 0.5, 0.75)
    assert ledger.smoothed_risk == near(0.5)
    # The safer of two requests gets the server. Half a Gcycle takes 0.5 s on a device.
    grants = simulator.repair(0, tasks, estimate, np.array([TO_SERVER, TO_SERVER, SMALL_ON_DEVICE]))
    assert grants.place.tolist() == [FIRST_SERVER, REJECTED, DEVICE]
    assert grants.risk == near(0.25, 0, 0.25)
    # The device turns out to be slower than expected, and so only spends energy.
    settled = simulator.settle(0, tasks, grants, served([0.6, 0, 1.2], [0.03, 0, 0.5], 8e9))
    assert settled.on_time.tolist() == [True, False, False]
    assert settled.reward == near(2 - 0.03, 0, -0.5)
    assert ledger.budget[0] == near(0.8, 1, 0.8)  # 1 - 0.25 + 0.05
    assert ledger.backlog_cycles[0] == near(3e9)  # 8 came, and 10 - 5 were free.

    # With the backlog, the queue is 0.5 s. The smoothed risk is (0.5 + 0.625) / 2: still open.
    tasks, estimate = tasks_of(0.6, 0, 1.6), estimate_of(2e9)
    assert simulator.gate(0, tasks, estimate) == near(0.5, 0, 0.75)
    assert ledger.smoothed_risk == near(0.5625)
    grants = simulator.repair(0, tasks, estimate, np.array([TO_SERVER] * 3))
    assert grants.place.tolist() == [FIRST_SERVER, REJECTED, REJECTED]
    settled = simulator.settle(0, tasks, grants, served([0.9, 0, 0], [0.04, 0, 0], 1e9))
    assert settled.reward == near(1.96, 0, 0)
    assert ledger.budget[0] == near(0.39, 1, 0.89)  # The refill is 0.05 + 0.2 x 0.2.
    assert ledger.backlog_cycles[0] == near(0)
    assert ledger.failure_streak[0].tolist() == [0, 1, 2]

    # The gate closes. The first user's risk of 0.5 is over its budget, so the riskier task runs.
    tasks, estimate = tasks_of(1.4, 2.4, 0), estimate_of(1e9)
    assert simulator.gate(0, tasks, estimate) == near(0.5, 0.75, 0)
    assert ledger.smoothed_risk == near(0.625)
    grants = simulator.repair(0, tasks, estimate, np.array([TO_SERVER] * 3))
    assert grants.risk == near(0, 0.75, 0)
    settled = simulator.settle(0, tasks, grants, served([0, 1.0, 0], [0, 0.1, 0], 1e9))
    assert settled.reward == near(0, 0.9, 0)  # A delay that equals the deadline is on time.
    assert ledger.budget[0] == near(0.44, 0.3, 0.94)  # The refill is only 0.05.

    no_stress = np.zeros((1, 2), np.int64)
    metrics = dict(zip(METRICS, simulator.metric_rows([0], no_stress)[0], strict=True))
    found = [metrics[name] for name in ("return", "tir", "ar", "apr", "dvbl")]
    assert found == near(4.33, 3 / 7, 4 / 7, 1.75 / 4, 4 / 3)
    with pytest.raises(ValueError, match="has no slot left"):
        simulator.gate(0, tasks, estimate)
