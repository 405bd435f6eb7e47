"""The scenario of the stored agent. It has a process, a risk and a reward of its own."""

import math

STEEPNESS = math.pi / 4


def gains(rng, scenario):
    return 1e-11 * rng.lognormal(size=(scenario.n_slots + 1, scenario.n_users))


def risk(delay_s, deadline_s):
    return math.tanh(STEEPNESS * delay_s / deadline_s)


def reward(task):
    return task.weight * task.on_time - 0.5 * task.risk


SCENARIO = {
    "n_users": 4,
    "n_slots": 12,
    "stress": {"start_slot": 5, "duration_slots": 4},
    "channel": {"process": gains},
    "budget": {"risk_function": risk},
    "reward": {"function": reward},
}
