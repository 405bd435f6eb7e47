"""A task's probability of being on time, from the distributions of the next gain and load."""

import math
from typing import NamedTuple

from aegis_gym.model.constants import Constants
from aegis_gym.model.tasks import Task, meeting
from aegis_gym.model.work import fill_level_delays
from aegis_gym.support.compiling import Array, exp, helper, lean_kernel
from aegis_gym.world.processes import LoadProcess, pulled_load


class NextQueue(NamedTuple):
    """The next queueing delay in seconds: a mixture of two normal distributions, clipped."""

    high_probability: float
    low_s: float
    high_s: float
    spread_s: float
    least_s: float
    most_s: float


@helper
def next_queue_at(fields: Array) -> NextQueue:
    high_probability, low_s, high_s, spread_s, least_s, most_s = fields
    return NextQueue(high_probability, low_s, high_s, spread_s, least_s, most_s)


@helper
def _normal_cdf(z: float) -> float:
    """Within 1e-7 (Abramowitz and Stegun, 26.2.17), in a form that can be vectorised."""
    t = 1 / (1 + 0.2316419 * abs(z))
    series = 1.781477937 + t * (-1.821255978 + t * 1.330274429)
    series = t * (0.319381530 + t * (-0.356563782 + t * series))
    tail = series * exp(-0.5 * z * z) * (1 / math.sqrt(2 * math.pi))
    return tail if z < 0 else 1 - tail


@helper
def scaled_bessel(x: float) -> float:
    """I0(x) exp(-x), within 1e-7 of itself."""
    total = term = 1.0
    if x < 12:
        for k in range(1, 24):
            term *= x * x * (0.25 / (k * k))
            total += term
        return total * exp(-x)
    for k in range(1, 9):
        term *= (2 * k - 1) ** 2 / (8 * k) / x
        total += term
    return total / math.sqrt(2 * math.pi * x)


@helper
def fill_rician(centre: float, spread: float, reach: float, shift: float, nodes: Array) -> None:
    """Even nodes for the amplitude |centre + spread (x + iy)| with standard normal x and y, out to
    `reach` spreads: a row of its squares, and a row of their probabilities. Over a `shift` that is
    uniform from 0 to 1, a sum over the nodes has exactly the mean of its integral."""
    lowest = max(0.0, centre - reach * spread)
    step = (math.hypot(centre, spread) + reach * spread - lowest) / nodes.shape[1]
    for k in range(nodes.shape[1]):
        amplitude = lowest + (k + shift) * step
        x, z = amplitude / spread, (amplitude - centre) / spread
        density = x * exp(-0.5 * z * z) * scaled_bessel(x * centre / spread)
        nodes[0, k], nodes[1, k] = amplitude**2, density * step / spread


@helper
def fill_on_time_probabilities(
    constants: Constants,
    task: Task,
    variant: int,
    nodes: Array,
    count: int,
    queue: NextQueue,
    work: Array,
) -> None:
    """Write the probability of a rejection and of each pair of levels into `work[0]`; `work[1]` is
    room. `nodes` has a row of `count` received powers and a row of their probabilities. The task's
    own `queue_s` is the part of the queue that is known, to which `queue` is added."""
    probabilities, slack_s = work[0], work[1]
    for choice in range(probabilities.size):
        probabilities[choice], slack_s[choice] = 0.0, -1.0
    per_spread = 1 / queue.spread_s
    for node in range(count):
        at_node, most_slack_s = meeting(task, nodes[0, node], task.queue_s), -1.0
        fill_level_delays(constants, at_node, variant, slack_s[1:], slack_s[:0])
        for choice in range(1, slack_s.size):
            slack_s[choice] = max(task.deadline_s - slack_s[choice], -1.0)
            most_slack_s = max(most_slack_s, slack_s[choice])
        if most_slack_s < queue.least_s:  # No pair can be on time.
            continue
        weight = nodes[1, node]
        for choice in range(probabilities.size):
            slack = slack_s[choice]
            if_low = _normal_cdf((slack - queue.low_s) * per_spread)
            if_high = _normal_cdf((slack - queue.high_s) * per_spread)
            in_time = if_low + queue.high_probability * (if_high - if_low)
            in_time = 1.0 if slack >= queue.most_s else in_time
            probabilities[choice] += weight * (in_time if slack >= queue.least_s else 0.0)


@helper
def _load_likelihood(process: LoadProcess, before: float, now: float, high: bool) -> float:
    z = (now - pulled_load(process, before, high)) / process.noise_cycles
    if now <= process.range_cycles[0] * (1 + 1e-6):
        return 0.5 * math.erfc(-z / math.sqrt(2))
    if now >= process.range_cycles[1] * (1 - 1e-6):
        return 0.5 * math.erfc(z / math.sqrt(2))
    return math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


@lean_kernel
def filter_load(
    process: LoadProcess, high_probability: float, before: float, now: float
) -> tuple[float, float]:
    """Given the probability that the load's step from `before` to `now` was in the high state:
    that probability for the next step, and how likely the step was."""
    if_high = high_probability * _load_likelihood(process, before, now, True)
    likelihood = if_high + (1 - high_probability) * _load_likelihood(process, before, now, False)
    was_high = if_high / likelihood if likelihood > 0 else high_probability
    return was_high * (1 - process.high_to_low) + (1 - was_high) * process.low_to_high, likelihood


@lean_kernel
def next_queue(
    process: LoadProcess, high_probability: float, now: float, s_per_cycle: float
) -> NextQueue:
    return NextQueue(
        high_probability,
        s_per_cycle * pulled_load(process, now, False),
        s_per_cycle * pulled_load(process, now, True),
        s_per_cycle * process.noise_cycles,
        s_per_cycle * process.range_cycles[0],
        s_per_cycle * process.range_cycles[1],
    )
