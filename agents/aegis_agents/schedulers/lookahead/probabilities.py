"""A task's chance of being on time, from the laws of the next gain and the next load."""

import math
from typing import NamedTuple

from aegis_gym.model.constants import Constants, Task
from aegis_gym.model.equations import end_to_end_delay_s, transmission_delay_s
from aegis_gym.support.compiling import Array, helper, lean_kernel
from aegis_gym.support.elementary import exp
from aegis_gym.world.processes import LoadLaw, pulled_load


class NextQueue(NamedTuple):
    """The next queueing delay in seconds: a mixture of two normal laws, clipped."""

    chance_high: float
    low_s: float
    high_s: float
    spread_s: float
    least_s: float
    most_s: float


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
    `reach` spreads: a row of its squares, and a row of their chances. Over a `shift` that is
    uniform from 0 to 1, a sum over the nodes has exactly the mean of its integral."""
    lowest = max(0.0, centre - reach * spread)
    step = (math.hypot(centre, spread) + reach * spread - lowest) / nodes.shape[1]
    for k in range(nodes.shape[1]):
        amplitude = lowest + (k + shift) * step
        x, z = amplitude / spread, (amplitude - centre) / spread
        density = x * exp(-0.5 * z * z) * scaled_bessel(x * centre / spread)
        nodes[0, k], nodes[1, k] = amplitude**2, density * step / spread


@lean_kernel
def fill_chances(
    model: Constants, task: Task, nodes: Array, count: int, queue: NextQueue, work: Array
) -> None:
    """Write each choice's chance into `work[0]`; `work[1]` is room. `nodes` has a row of `count`
    received powers and a row of their chances."""
    chances, slack_s, width = work[0], work[1], model.compute_levels_hz.size
    for choice in range(chances.size):
        chances[choice], slack_s[choice] = 0.0, -1.0
    per_spread = 1 / queue.spread_s
    for node in range(count):
        for i in range(model.bandwidth_levels_hz.size):
            upload_s = transmission_delay_s(
                task.data_bits, model.bandwidth_levels_hz[i], nodes[0, node], task.noise_w_per_hz
            )
            for j in range(width):
                own_s = end_to_end_delay_s(upload_s, 0.0, task.cycles, model.compute_levels_hz[j])
                slack_s[1 + i * width + j] = max(task.deadline_s - own_s, -1.0)
        if slack_s[-1] < queue.least_s:  # Not even the largest pair has a chance.
            continue
        weight = nodes[1, node]
        for choice in range(chances.size):
            slack = slack_s[choice]
            if_low = _normal_cdf((slack - queue.low_s) * per_spread)
            if_high = _normal_cdf((slack - queue.high_s) * per_spread)
            in_time = if_low + queue.chance_high * (if_high - if_low)
            in_time = 1.0 if slack >= queue.most_s else in_time
            chances[choice] += weight * (in_time if slack >= queue.least_s else 0.0)


@helper
def _load_likelihood(law: LoadLaw, before: float, now: float, high: bool) -> float:
    z = (now - pulled_load(law, before, high)) / law.noise_cycles
    if now <= law.range_cycles[0] * (1 + 1e-6):
        return 0.5 * math.erfc(-z / math.sqrt(2))
    if now >= law.range_cycles[1] * (1 - 1e-6):
        return 0.5 * math.erfc(z / math.sqrt(2))
    return math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


@lean_kernel
def filter_load(law: LoadLaw, chance_high: float, before: float, now: float) -> tuple[float, float]:
    """Given the chance that the load's step from `before` to `now` was in the high state: that
    chance for the next step, and how likely the step was."""
    if_high = chance_high * _load_likelihood(law, before, now, True)
    likelihood = if_high + (1 - chance_high) * _load_likelihood(law, before, now, False)
    was_high = if_high / likelihood if likelihood > 0 else chance_high
    return was_high * (1 - law.high_to_low) + (1 - was_high) * law.low_to_high, likelihood


@lean_kernel
def next_queue(law: LoadLaw, chance_high: float, now: float, s_per_cycle: float) -> NextQueue:
    return NextQueue(
        chance_high,
        s_per_cycle * pulled_load(law, now, False),
        s_per_cycle * pulled_load(law, now, True),
        s_per_cycle * law.noise_cycles,
        s_per_cycle * law.range_cycles[0],
        s_per_cycle * law.range_cycles[1],
    )
