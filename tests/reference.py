"""A plain, slow reading of the paper's equations. It shares no code with the package."""

import itertools
import math

import numpy as np


def of(value, user):
    return value[user] if isinstance(value, tuple) else value


def delay(scenario, user, task, gain, load, b, f):
    bits, cycles, _ = task
    noise = 10 ** ((scenario.channel.noise_dbm_per_hz - 30) / 10)
    rate = b * math.log2(1 + of(scenario.channel.transmit_power_w, user) * gain / (noise * b))
    return (bits / rate if rate else math.inf) + load / scenario.total_compute_hz + cycles / f


def risk(scenario, user, task, gain, load, b, f):
    margin = (task[2] - delay(scenario, user, task, gain, load, b, f)) / task[2]
    return 1 / (1 + math.exp(of(scenario.budget.risk_sensitivity, user) * margin))


def requests(scenario, action, users):
    shares = (np.clip(action, -1, 1).reshape(-1, 2) + 1) / 2
    if scenario.allocation == "continuous":
        asked = {i: shares[i] for i in users if shares[i].all()}
        sums = np.maximum(sum(asked.values(), np.zeros(2)), 1)
        totals = np.array([scenario.total_bandwidth_hz, scenario.total_compute_hz])
        return {i: tuple(share / sums * totals) for i, share in asked.items()}
    levels = scenario.capacity.bandwidth_levels_hz, scenario.capacity.compute_levels_hz
    picks = {i: [round(shares[i, k] * len(levels[k])) for k in (0, 1)] for i in users}
    return {i: (levels[0][b - 1], levels[1][f - 1]) for i, (b, f) in picks.items() if b and f}


def fit(scenario, pairs):
    pairs = list(pairs)
    return (
        sum(b for b, _ in pairs) <= scenario.total_bandwidth_hz + 1e-3
        and sum(f for _, f in pairs) <= scenario.total_compute_hz + 1
    )


def episode(scenario, world, actions):
    """For each slot, a dict of what the equations say."""
    rules, everyone = scenario.budget, range(scenario.n_users)
    budget, history = [of(rules.maximum, i) for i in everyone], []
    for t, action in enumerate(actions):
        users = [i for i in everyone if world.active[t, i]]
        task = {
            i: (world.data_bits[t, i], world.cycles[t, i], world.deadline_s[t, i]) for i in users
        }
        seen = {i: (scenario, i, task[i], world.gain[t, i], world.load_cycles[t]) for i in users}
        true = {
            i: (scenario, i, task[i], world.gain[t + 1, i], world.load_cycles[t + 1]) for i in users
        }
        reference = {
            i: risk(*seen[i], rules.reference_bandwidth_hz, rules.reference_compute_hz)
            for i in users
        }
        history.append(np.mean(list(reference.values())) if users else (history or [0])[-1])
        smoothed = np.mean(history[-rules.window_slots :])
        gate = smoothed < rules.gate_threshold

        asked = requests(scenario, action, users)
        risks = {i: risk(*seen[i], *pair) for i, pair in asked.items()}
        over = {i: risks[i] > budget[i] + 1e-6 * (of(rules.risk_sensitivity, i) + 4) for i in asked}
        granted = {}
        for i in sorted(asked, key=risks.get):
            if not (scenario.enforce_budget and over[i]) and fit(
                scenario, [*granted.values(), asked[i]]
            ):
                granted[i] = asked[i]
        on_time = [i in granted and delay(*true[i], *granted[i]) <= task[i][2] for i in everyone]
        admitted = [risks[i] if i in granted else 0.0 for i in everyone]
        refill = []
        for i in everyone:
            full = of(rules.maximum, i)
            refill.append(rules.rho_0 + rules.kappa_rec * (full - budget[i]) / full * gate)
            budget[i] = max(0, min(full, budget[i] - of(rules.eta, i) * admitted[i] + refill[i]))
        yield {
            "bandwidth_hz": [granted.get(i, (0, 0))[0] for i in everyone],
            "compute_hz": [granted.get(i, (0, 0))[1] for i in everyone],
            "on_time": on_time,
            "risk": admitted,
            "budget": list(budget),
            "cost": sum(admitted),
            "reward": sum(world.weight[i] for i in everyone if on_time[i]),
            "reference_risk": [reference.get(i, 0) for i in everyone],
            "smoothed_risk": smoothed,
            "gate": gate,
            "over_budget": sum(over[i] for i in granted),
            "dropped": len(asked) - len(granted),
        }


def candidates(scenario, seen, user):
    """Each pair of levels with its predicted delay and risk, from a decoded observation."""
    task = seen.data_bits[user], seen.cycles[user], seen.deadline_s[user]
    levels = scenario.capacity.bandwidth_levels_hz, scenario.capacity.compute_levels_hz
    state = scenario, user, task, seen.gain[user], seen.load_cycles
    return {
        pair: (delay(*state, *pair), risk(*state, *pair)) for pair in itertools.product(*levels)
    }


def potential_terms(scenario, seen, debts=None):
    """Each active user's term for each open action; with `debts`, Lyapunov-DPP's."""
    prices, terms = scenario.scheduler, {}
    for i in np.flatnonzero(seen.active):
        terms[i] = {(0, 0): 0.0}
        for (b, f), (_, r) in candidates(scenario, seen, i).items():
            v = (
                seen.weight[i] * (1 - r)
                - of(prices.alpha_per_mhz, i) * b / 1e6
                - of(prices.beta_per_ghz, i) * f / 1e9
            )
            if debts is not None:
                terms[i][b, f] = v - 1.6 * debts[i] * r
            elif r <= seen.budget[i]:
                terms[i][b, f] = v - of(prices.gamma, i) * r / (seen.budget[i] + 1e-6)
    return terms


def best_deviation(scenario, terms, joint):
    """The largest gain that one user can make alone, with that user and its action."""
    best = (0.0, None, None)
    for i, options in terms.items():
        others = [pair for j, pair in joint.items() if j != i]
        rest = sum(b for b, _ in others), sum(f for _, f in others)
        for pair, value in options.items():
            gain = value - options[joint[i]]
            if gain > best[0] and fit(scenario, [rest, pair]):
                best = (gain, i, pair)
    return best


def algorithm_1(scenario, terms, max_updates=120):
    joint = dict.fromkeys(terms, (0, 0))
    for _ in range(max_updates):
        gain, user, pair = best_deviation(scenario, terms, joint)
        if gain <= 1e-12:
            break
        joint[user] = pair
    return joint


def cheapest_in_order(scenario, seen, key):
    joint = {}
    for i in sorted(np.flatnonzero(seen.active), key=key):
        limit = (1 - scenario.scheduler.margin) * seen.deadline_s[i]
        good = [
            pair
            for pair, (d, _) in candidates(scenario, seen, i).items()
            if d <= limit and fit(scenario, [*joint.values(), pair])
        ]
        joint[i] = min(
            good,
            key=lambda p: p[0] / scenario.total_bandwidth_hz + p[1] / scenario.total_compute_hz,
            default=(0, 0),
        )
    return joint
