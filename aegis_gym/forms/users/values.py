"""What each of a user's options is worth, computed from that user's view alone."""

import math

import numpy as np

from aegis_gym.encoding import observations as layout
from aegis_gym.encoding.marks import CLOSED, RISK_SCALE
from aegis_gym.encoding.options import (
    OptionArrays,
    fill_device_delays,
    fill_server_delays,
    option_at,
    quality_of_option,
)
from aegis_gym.forms.users.broadcast import posted_cost
from aegis_gym.forms.users.views import (
    CYCLES_UNIT,
    DATA_UNIT_BITS,
    DEADLINE_UNIT_S,
    DEVICE_UNIT_HZ,
    N_USER_FACTS,
    PRICE_SCALE,
    SECONDS_SCALE,
    ServerFacts,
    UserFacts,
    first_fact_of,
    marks_of,
)
from aegis_gym.model.constants import FIRST_SERVER, Constants
from aegis_gym.model.rules import ServiceQuality, expected_reward, rejection_reward
from aegis_gym.model.tasks import Task
from aegis_gym.support.compiling import Array, helper, lean_kernel


@helper
def _server_facts_at(view: Array, first: int) -> ServerFacts:
    f = view[first:]
    return ServerFacts(f[0], f[1], f[2], f[3], f[4], f[5], f[6], f[7], f[8], f[9])


@helper
def _user_facts_in(view: Array) -> UserFacts:
    f = view[view.size - N_USER_FACTS :]
    return UserFacts(f[0], f[1], f[2], f[3], f[4], f[5], f[6], f[7], f[8], f[9], f[10])


@helper
def _viewed_task(constants: Constants, user: int, own: UserFacts, server: ServerFacts) -> Task:
    gain = layout.gain_of_feature(np.float64(server.gain))
    return Task(
        user=user,
        weight=math.exp(np.float64(own.log_weight)),
        data_bits=math.exp(np.float64(own.log_data)) * DATA_UNIT_BITS,
        cycles=math.exp(np.float64(own.log_cycles)) * CYCLES_UNIT,
        deadline_s=math.exp(np.float64(own.log_deadline)) * DEADLINE_UNIT_S,
        device_hz=math.exp(np.float64(own.log_device)) * DEVICE_UNIT_HZ,
        received_w=constants.transmit_power_w[user] * gain,
        queue_s=(np.float64(server.queue) + 1 + server.backlog) / SECONDS_SCALE,
    )


@helper
def _mean_over_servers(constants: Constants, task: Task, predicted: ServiceQuality) -> float:
    """The expected reward of an option at a server whose number is not known."""
    delay_s, risk, accuracy, energy_j, _place, variant = predicted
    mean = 0.0
    for server in range(constants.n_servers):
        there = ServiceQuality(delay_s, risk, accuracy, energy_j, FIRST_SERVER + server, variant)
        reward = expected_reward(constants, task, there, 1 - risk)
        mean += (reward - mean) / (server + 1)  # In this form, equal rewards keep every digit.
    return mean


@lean_kernel
def fill_values(
    constants: Constants,
    options: OptionArrays,
    n_shown: int,
    users: Array,
    views: Array,
    pays_prices: bool,
    reward_reads_place: bool,
    room: Array,
    values: Array,
) -> None:
    """From a view alone, the reward that each option is expected to earn beyond a rejection, less
    its posted cost if `pays_prices`. Closed options keep the value that they have. `room` has two
    rows as long as those of `values`. A view shows a server by its rank and not by its number, so a
    reward that reads the place is averaged over all servers."""
    for row in range(len(views)):
        view = views[row]
        own = _user_facts_in(view)
        if own.has_task < 0:
            continue
        delays_s, energies_j = room[0], room[1]
        for rank in range(min(n_shown, constants.n_servers)):
            server = _server_facts_at(view, first_fact_of(view, n_shown, rank))
            task = _viewed_task(constants, users[row], own, server)
            marks = marks_of(constants, n_shown, rank)
            fill_server_delays(constants, task, delays_s[marks], energies_j[marks])
            if rank == 0:  # The device's options are valued with those of the first server.
                fill_device_delays(constants, task, delays_s, energies_j)
            if_rejected = rejection_reward(constants, task)
            scale = pays_prices / PRICE_SCALE
            bandwidth_price = scale * server.bandwidth_price
            compute_price = scale * server.compute_price
            for k in range(marks.start if rank else 0, marks.stop):
                if view[k] == CLOSED:
                    continue
                choice = k + 1
                risk = (1 - np.float64(view[k])) / RISK_SCALE
                predicted = quality_of_option(options, choice, delays_s[k], risk, energies_j[k])
                if reward_reads_place and predicted.place >= FIRST_SERVER:
                    reward = _mean_over_servers(constants, task, predicted)
                else:
                    reward = expected_reward(constants, task, predicted, 1 - risk)
                cost = posted_cost(
                    constants, bandwidth_price, compute_price, option_at(options, choice)
                )
                values[row, choice] = reward - if_rejected - cost
