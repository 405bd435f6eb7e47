"""The equations of the paper and of offloading, one short function each."""

import math

from aegis_gym.support.compiling import exp, lean_kernel, log, log2


@lean_kernel
def path_gain(reference_gain: float, distance_m: float, path_loss_exponent: float) -> float:
    """g0 distance^-alpha."""
    return reference_gain * exp(-path_loss_exponent * log(distance_m))


@lean_kernel
def fading_power(fading: complex) -> float:
    """|h|^2. The gain g is the path's gain times this."""
    return fading.real**2 + fading.imag**2


@lean_kernel
def next_fading(fading: complex, correlation: float, innovation: complex) -> complex:
    """h' = rho h + sqrt(1 - rho^2) e."""
    return correlation * fading + math.sqrt(1 - correlation**2) * innovation


@lean_kernel
def signal_to_noise(received_w: float, noise_w_per_hz: float, bandwidth_hz: float) -> float:
    """p g / (N0 b), where p g is the received power."""
    return received_w / (noise_w_per_hz * bandwidth_hz)


@lean_kernel
def shannon_rate_bps(bandwidth_hz: float, snr: float) -> float:
    """R = b log2(1 + SNR)."""
    return bandwidth_hz * log2(1 + snr)


@lean_kernel
def transmission_delay_s(data_bits: float, rate_bps: float) -> float:
    """L / R."""
    return data_bits / rate_bps


@lean_kernel
def queue_delay_s(queued_cycles: float, server_compute_hz: float) -> float:
    """(Q + W) / F, where the backlog W is 0 in the paper."""
    return queued_cycles / server_compute_hz


@lean_kernel
def compute_delay_s(cycles: float, compute_hz: float) -> float:
    """C / f."""
    return cycles / compute_hz


@lean_kernel
def end_to_end_delay_s(transmission_s: float, queue_s: float, compute_s: float) -> float:
    """d = d_tx + d_queue + d_compute."""
    return transmission_s + queue_s + compute_s


@lean_kernel
def is_on_time(delay_s: float, deadline_s: float) -> bool:
    """d <= D."""
    return delay_s <= deadline_s


@lean_kernel
def energy_j(power_w: float, busy_s: float, deadline_s: float) -> float:
    """A user sends or computes until it is done, or until the deadline."""
    return power_w * min(busy_s, deadline_s)


@lean_kernel
def task_reward(
    weight: float, accuracy: float, on_time: float, price_per_j: float, spent_j: float
) -> float:
    """Weight x accuracy if on time, less the price of the energy. The paper's is the weight."""
    return weight * accuracy * on_time - price_per_j * spent_j


@lean_kernel
def next_backlog_cycles(
    backlog_cycles: float, load_cycles: float, compute_hz: float, granted_hz: float, slot_s: float
) -> float:
    """W' = clip(W + Q - slot (F - sum of f), 0, slot F)."""
    left_cycles = backlog_cycles + load_cycles - slot_s * (compute_hz - granted_hz)
    return min(max(left_cycles, 0.0), slot_s * compute_hz)


@lean_kernel
def deadline_risk(delay_s: float, deadline_s: float, sensitivity: float) -> float:
    """r = 1 / (1 + exp(kappa (D - d) / D)). The exponent is at most kappa: it cannot overflow."""
    return 1 / (1 + exp(sensitivity * (deadline_s - delay_s) / deadline_s))


@lean_kernel
def gate_is_open(smoothed_risk: float, threshold: float) -> bool:
    """G = 1 while the smoothed reference risk is below theta."""
    return smoothed_risk < threshold


@lean_kernel
def replenishment(
    budget: float, max_budget: float, rho_0: float, kappa_rec: float, gate: bool
) -> float:
    """rho = rho_0 + kappa_rec (B_max - B) / B_max G."""
    return rho_0 + kappa_rec * (max_budget - budget) / max_budget * gate


@lean_kernel
def next_budget(budget: float, max_budget: float, eta: float, risk: float, refill: float) -> float:
    """B' = min(B_max, B - eta r + rho), and never below 0."""
    return max(0.0, min(max_budget, budget - eta * risk + refill))


@lean_kernel
def budget_pressure(gamma: float, budget: float, epsilon: float) -> float:
    """AEGIS's price of one unit of risk: gamma / (B + epsilon)."""
    return gamma / (budget + epsilon)


@lean_kernel
def potential_term(
    expected_reward: float,
    risk: float,
    bandwidth_hz: float,
    compute_hz: float,
    alpha_per_mhz: float,
    beta_per_ghz: float,
    risk_price: float,
) -> float:
    """One admitted user's part of the potential, which is also that user's payoff. The paper's
    expected reward is w (1 - r)."""
    resource_cost = alpha_per_mhz * 1e-6 * bandwidth_hz + beta_per_ghz * 1e-9 * compute_hz
    return expected_reward - resource_cost - risk_price * risk


@lean_kernel
def next_risk_debt(debt: float, risk: float, target: float) -> float:
    """Lyapunov-DPP's virtual queue: Z' = max(0, Z + r - target)."""
    return max(0.0, debt + risk - target)


@lean_kernel
def next_posted_price(price: float, asked: float, room: float) -> float:
    """p' = max(0, p + 0.03 clip(asked - room, -1, 1)), with both as shares of the capacity."""
    return max(0.0, price + 0.03 * min(max(asked - room, -1.0), 1.0))


@lean_kernel
def room_beside_load(queue_s: float, slot_s: float) -> float:
    """clip(1 - (Q + W) / (slot F), 0.05, 1): the share of compute that adds to no backlog."""
    return min(max(1 - queue_s / slot_s, 0.05), 1.0)
