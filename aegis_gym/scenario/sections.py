"""The sections of a scenario. Every parameter of the model is declared here, once."""

from collections.abc import Callable
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import PlainSerializer, model_validator

from aegis_gym.scenario.fields import (
    CHOSEN,
    PAPER,
    PerServer,
    PerUser,
    Point,
    Section,
    Span,
    setting,
)
from aegis_gym.scenario.limits import MAX_LEVELS, MAX_SLOTS, MAX_USERS
from aegis_gym.scenario.trace_sections import ChannelTrace, LoadTrace, PositionTrace, RequestTrace


def function_name(function: Callable[..., Any]) -> str:
    function = getattr(function, "func", function)  # That inside a partial.
    return getattr(function, "__qualname__", type(function).__qualname__)


Function = Annotated[Callable[..., Any], PlainSerializer(function_name, when_used="json")]
"""A user's own function. Files store only its name and cannot set one, so they never run code."""


class Capacity(Section):
    bandwidth_hz: PerServer = setting(50e6, "Uplink bandwidth of a server", PAPER, 1e3, 1e13, "Hz")
    compute_hz: PerServer = setting(155e9, "Compute of a server", PAPER, 1e6, 1e16, "Hz")
    base_users: int = setting(
        40, "Scaled resources multiply totals and load by n_users over this", PAPER, 1, MAX_USERS
    )
    bandwidth_levels_hz: tuple[float, ...] = setting(
        (1e6, 2e6, 4e6, 6e6, 8e6, 10e6), "Bandwidth levels, rising", PAPER, 1e3, 1e13, "Hz"
    )
    compute_levels_hz: tuple[float, ...] = setting(
        (2e9, 4e9, 6e9, 8e9, 10e9, 12e9), "Compute levels, rising", PAPER, 1e6, 1e16, "Hz"
    )

    @model_validator(mode="after")
    def _levels_rise(self) -> Self:
        for name in ("bandwidth_levels_hz", "compute_levels_hz"):
            levels = getattr(self, name)
            if len(levels) > MAX_LEVELS:
                raise ValueError(f"{name} has {len(levels)} levels; the limit is {MAX_LEVELS}")
            if any(low >= high for low, high in pairwise(levels)):
                raise ValueError(f"{name} must rise from each level to the next")
        return self


class _Source(Section):
    """A section whose synthetic process may give way to a trace or to the user's own."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if getattr(self, "trace", None) is not None and getattr(self, "process", None) is not None:
            raise ValueError("give a trace or a process, not both")
        return self


class Bursts(Section):
    on_slots: float = setting(10.0, "Mean length of a burst", CHOSEN, 1, MAX_SLOTS, "slots")
    off_slots: float = setting(15.0, "Mean length of a lull", CHOSEN, 1, MAX_SLOTS, "slots")
    on_factor: float = setting(
        1.8, "Factor on the probability of a task in a burst", CHOSEN, 0, 1e3
    )
    off_factor: float = setting(0.4, "The same in a lull", CHOSEN, 0, 1e3)
    shared: bool = setting(True, "Whether all users burst together, or each on its own")


class Tasks(_Source):
    data_bits: Span = setting(
        (0.96e6, 7.2e6), "Input size, uniform; the paper's MB as 8e6 bits", PAPER, 1, 1e12, "bits"
    )
    cycles: Span = setting((0.08e9, 0.95e9), "Workload, uniform", PAPER, 1, 1e15, "cycles")
    deadline_s: Span = setting(
        (0.28, 0.82), "Deadline, uniform, at most one slot", PAPER, 1e-6, 3600, "s"
    )
    activity_beta_a: float = setting(
        5.0, "A user's probability of a task in a slot is Beta(a, b): a", PAPER, 0.01, 1e6
    )
    activity_beta_b: float = setting(4.0, "The same distribution's b", PAPER, 0.01, 1e6)
    activity_range: Span = setting((0.25, 0.82), "That probability is clipped to this", PAPER, 0, 1)
    user_activity: PerUser | None = setting(
        None, "Fixed probabilities instead of drawn", CHOSEN, 0, 1
    )
    weights: tuple[float, ...] = setting((1.0, 1.5, 2.0), "Service weights", PAPER, 1e-3, 1e3)
    weight_probabilities: tuple[float, ...] = setting(
        (0.5, 0.3, 0.2), "The probability of each weight", PAPER, 0, 1
    )
    user_weight: PerUser | None = setting(None, "Fixed weights instead of drawn", CHOSEN, 1e-3, 1e3)
    rate_scale: float = setting(
        1.0, "Factor on the probability of a task, or on a trace's requests", CHOSEN, 0, 1e3
    )
    bursts: Bursts | None = setting(None, "Arrivals that switch between bursts and lulls")
    process: Function | None = setting(None, "Your own source of arrivals")
    trace: RequestTrace | None = setting(None, "A log of requests as the arrivals")

    @model_validator(mode="after")
    def _one_source_of_arrivals(self) -> Self:
        if self.bursts and (self.trace or self.process):
            raise ValueError(
                "bursts shape the synthetic arrivals; a trace or a process has its own"
            )
        return self

    @model_validator(mode="after")
    def _weights_have_probabilities(self) -> Self:
        given = self.weight_probabilities
        if len(given) != len(self.weights) or abs(sum(given) - 1) > 1e-6:
            raise ValueError(
                f"weight_probabilities needs one probability for each of the {len(self.weights)} "
                f"weights, adding up to 1; got {list(given)}"
            )
        return self


class Mobility(_Source):
    min_distance_m: float = setting(20.0, "Least distance to the server", PAPER, 0.1, 1e6, "m")
    radius_m: float = setting(250.0, "Cell radius", PAPER, 1, 1e6, "m")
    speed_m_per_s: Span = setting((1.0, 8.0), "Speed of each leg, uniform", PAPER, 0, 1e3, "m/s")
    centre: Point | None = setting(
        None, "The cell's centre in the files' coordinates; unset, the middle of the positions"
    )
    process: Function | None = setting(None, "Your own source of positions")
    trace: PositionTrace | None = setting(None, "Measured or simulated positions instead")

    @property
    def has_own_positions(self) -> bool:
        """If so, a user may be absent."""
        return self.trace is not None or self.process is not None

    @model_validator(mode="after")
    def _ring_exists(self) -> Self:
        if self.min_distance_m > self.radius_m:
            raise ValueError(
                f"min_distance_m ({self.min_distance_m:g} m) exceeds radius_m ({self.radius_m:g} m)"
            )
        return self


class Channel(_Source):
    transmit_power_w: PerUser = setting(0.2, "Transmit power p", PAPER, 1e-9, 1e3, "W")
    noise_dbm_per_hz: float = setting(-174.0, "Noise density N0", PAPER, -220, -50, "dBm/Hz")
    reference_gain: float = setting(1e-4, "Power gain g0 at 1 m", PAPER, 1e-30, 1)
    path_loss_exponent: float = setting(3.5, "Path-loss exponent", PAPER, 0, 10)
    fading_correlation: float = setting(0.95, "Fading's correlation over one slot", PAPER, 0, 1)
    process: Function | None = setting(None, "Your own source of gains")
    rate_function: Function | None = setting(None, "Your own rate instead of Shannon's")
    trace: ChannelTrace | None = setting(None, "A measured channel instead of the model")


class Load(_Source):
    low_cycles: float = setting(2.4e10, "Centre of the low state", PAPER, 0, 1e18, "cycles")
    high_cycles: float = setting(7.5e10, "Centre of the high state", PAPER, 0, 1e18, "cycles")
    range_cycles: Span = setting(
        (5e9, 1.15e11), "The load is clipped to this before stress", PAPER, 0, 1e18, "cycles"
    )
    persistence: float = setting(0.88, "Autoregressive coefficient", PAPER, 0, 1)
    noise_cycles: float = setting(4e9, "Standard deviation of the noise", CHOSEN, 0, 1e18, "cycles")
    low_to_high: float = setting(0.06, "Probability in a slot of turning high", PAPER, 0, 1)
    high_to_low: float = setting(0.18, "Probability in a slot of turning low", PAPER, 0, 1)
    process: Function | None = setting(None, "Your own source of load")
    trace: LoadTrace | None = setting(None, "Measured utilisation instead of the model")


class Stress(Section):
    enabled: bool = setting(True, "Whether there is a stress period", PAPER)
    start_slot: int = setting(61, "First slot of stress, counted from 1", PAPER, 1, MAX_SLOTS)
    latest_start_slot: int | None = setting(
        None, "If set, the seed picks the start from start_slot to this", CHOSEN, 1, MAX_SLOTS
    )
    duration_slots: int = setting(60, "Length of the stress", PAPER, 1, MAX_SLOTS, "slots")
    attenuation_db: float = setting(6.0, "Loss of channel gain", PAPER, 0, 300, "dB")
    load_factor: float = setting(1.8, "Factor on the load", PAPER, 1, 100)

    @model_validator(mode="after")
    def _starts_in_order(self) -> Self:
        if self.latest_start_slot is not None and self.latest_start_slot < self.start_slot:
            raise ValueError(
                f"latest_start_slot ({self.latest_start_slot}) is before "
                f"start_slot ({self.start_slot})"
            )
        return self


class Budget(Section):
    maximum: PerUser = setting(1.0, "Full budget B_max (fitted to Table I)", CHOSEN, 1e-6, 1e3)
    eta: PerUser = setting(0.5, "Budget spent per unit of risk (fitted to Table I)", CHOSEN, 0, 1)
    rho_0: float = setting(0.002, "Refill in every slot (fitted to Table I)", CHOSEN, 0, 1e3)
    kappa_rec: float = setting(
        0.2, "Extra refill while the gate is open (fitted to Table I)", CHOSEN, 0, 1e3
    )
    risk_sensitivity: PerUser = setting(6.0, "Steepness kappa of the risk score", PAPER, 0.01, 100)
    gate_threshold: float = setting(
        0.5908, "The gate is open while the smoothed reference risk is below this", PAPER, 0, 1
    )
    window_slots: int = setting(10, "Window H of that smoothing", CHOSEN, 1, 1000, "slots")
    reference_bandwidth_hz: float = setting(
        4e6, "Bandwidth of the reference allocation", CHOSEN, 1e3, 1e13, "Hz"
    )
    reference_compute_hz: float = setting(
        6e9, "Compute of the reference allocation", CHOSEN, 1e6, 1e16, "Hz"
    )
    risk_function: Function | None = setting(None, "Your own risk instead of the logistic")
    refill_function: Function | None = setting(None, "Your own refill instead of rho")


class Estimate(Section):
    method: Literal["previous", "ewma", "perfect"] = setting(
        "previous", "The last row seen, a moving average, or the true next row", PAPER
    )
    smoothing: float = setting(0.5, "Weight of the newest row in that average", CHOSEN, 0, 1)
    delay_slots: int = setting(0, "Age of the newest row seen", CHOSEN, 0, MAX_SLOTS, "slots")
    noise_db: float = setting(
        0.0, "Standard deviation of the error in the gains seen", CHOSEN, 0, 100, "dB"
    )
    function: Function | None = setting(None, "Your own estimator instead of a method")

    @property
    def is_previous_row(self) -> bool:
        """Whether it is the paper's estimator."""
        changed = self.function is not None or self.delay_slots or self.noise_db
        return self.method == "previous" and not changed

    @model_validator(mode="after")
    def _one_estimator(self) -> Self:
        if self.function is not None and self.method != "previous":
            raise ValueError(
                f'give a function or method = "{self.method}", not both; set function to None, or '
                'method to "previous"'
            )
        if self.method == "perfect" and self.delay_slots:
            raise ValueError('method = "perfect" sees the next row, so it has no delay_slots')
        return self


class Reward(Section):
    energy_price_per_j: float = setting(
        0.0, "Taken off the reward for each joule of a user's energy", CHOSEN, 0, 1e6, "1/J"
    )
    function: Function | None = setting(None, "Your own reward for a task, instead of all that")


class Scheduler(Section):
    alpha_per_mhz: PerUser = setting(0.04, "Price of bandwidth in the potential", PAPER, 0, 1e6)
    beta_per_ghz: PerUser = setting(0.015, "Price of compute in the potential", PAPER, 0, 1e6)
    gamma: PerUser = setting(0.25, "Price of risk over budget in the potential", PAPER, 0, 1e6)
    epsilon: float = setting(1e-6, "Added to the budget in that term", CHOSEN, 1e-12, 1)
    min_improvement: float = setting(1e-12, "Least gain that Algorithm 1 accepts", PAPER, 0, 1e3)
    max_updates: int | None = setting(
        None, "K_max; unset, the paper's 120 or 1.2 x n_users if more", CHOSEN, 1, 10 * MAX_USERS
    )
    lyapunov_weight: float = setting(1.6, "Lyapunov-DPP's price of risk debt", PAPER, 0, 1e6)
    lyapunov_target: float = setting(0.2, "Debt that Lyapunov-DPP forgives each slot", PAPER, 0, 1)
    margin: float = setting(
        0.0, "Share of the deadline that slo-edge and channel-first keep spare", CHOSEN, 0, 1
    )
    risk_aversion: float = setting(
        1.0, "The planner's trade-off: higher gives less risk and less return", CHOSEN, 0, 1e3
    )


class Metrics(Section):
    smoothing_slots: int = setting(
        10, "Window of the moving TIR behind RR and NSDA", PAPER, 1, 1000, "slots"
    )
    baseline_slots: int = setting(
        20, "Slots before stress that set their baseline", PAPER, 1, MAX_SLOTS, "slots"
    )
