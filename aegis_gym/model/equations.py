"""The paper's equations, one short function each. Everything else calls these."""

import math

from aegis_gym.support.compiling import lean_kernel
from aegis_gym.support.elementary import exp, log, log2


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
def transmission_delay_s(
    data_bits: float, bandwidth_hz: float, received_w: float, noise_w_per_hz: float
) -> float:
    """L / (b log2(1 + p g / (N0 b))), where p g is the received power."""
    snr = received_w / (noise_w_per_hz * bandwidth_hz)
    return data_bits / (bandwidth_hz * log2(1 + snr))


@lean_kernel
def queue_delay_s(load_cycles: float, total_compute_hz: float) -> float:
    """Q / F_tot."""
    return load_cycles / total_compute_hz


@lean_kernel
def end_to_end_delay_s(
    transmission_s: float, queue_s: float, cycles: float, compute_hz: float
) -> float:
    """d = d_tx + d_queue + C / f."""
    return transmission_s + queue_s + cycles / compute_hz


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
    weight: float,
    risk: float,
    bandwidth_hz: float,
    compute_hz: float,
    alpha_per_mhz: float,
    beta_per_ghz: float,
    risk_price: float,
) -> float:
    """One admitted user's part of the potential, which is also that user's payoff."""
    resource_cost = alpha_per_mhz * 1e-6 * bandwidth_hz + beta_per_ghz * 1e-9 * compute_hz
    return weight * (1 - risk) - resource_cost - risk_price * risk


@lean_kernel
def next_risk_debt(debt: float, risk: float, target: float) -> float:
    """Lyapunov-DPP's virtual queue: Z' = max(0, Z + r - target)."""
    return max(0.0, debt + risk - target)
