"""A slow second reading of docs/offloading.md, in plain Python and with none of the product's
code."""

import math

from reference import of


def outcome(scenario, world, t, row, backlog, user, option):
    """The three parts of the delay and the energy, under the gains and the load of this row."""
    place, variant, b, f = option
    bits = world.data_bits[t, user] * scenario.variants.data_factor[variant]
    cycles = world.cycles[t, user] * scenario.variants.cycles_factor[variant]
    deadline = world.deadline_s[t, user]
    if place == 1:
        busy = cycles / world.device_hz[user]
        return (0, 0, busy), scenario.device.power_w * min(busy, deadline)
    server, power = place - 2, of(scenario.channel.transmit_power_w, user)
    noise = 10 ** (scenario.channel.noise_dbm_per_hz / 10) / 1000
    snr = power * world.gain[row, user, server] / (noise * b)
    rate = (scenario.channel.rate_function or (lambda b, snr: b * math.log2(1 + snr)))(b, snr)
    upload = bits / rate if rate else math.inf
    queue = (world.load_cycles[row, server] + backlog[server]) / totals(scenario, server)[1]
    return (upload, queue, cycles / f), power * min(upload, deadline)


def totals(scenario, server):
    return of(scenario.capacity.bandwidth_hz, server), of(scenario.capacity.compute_hz, server)


def risk(scenario, world, t, backlog, user, option):
    delay = sum(outcome(scenario, world, t, t, backlog, user, option)[0])
    deadline, steepness = world.deadline_s[t, user], of(scenario.budget.risk_sensitivity, user)
    if scenario.budget.risk_function:
        return scenario.budget.risk_function(delay, deadline)
    return 1 / (1 + math.exp(steepness * (deadline - delay) / deadline))


def requests(scenario, action, users):
    capacity, asked = scenario.capacity, {}
    for user in users:
        place, variant, i, j = action[4 * user : 4 * user + 4]
        if place == 1 and scenario.device:
            asked[user] = 1, variant, 0, 0
        elif place > 1:
            levels = capacity.bandwidth_levels_hz[i], capacity.compute_levels_hz[j]
            asked[user] = place, variant, *levels
    return asked


def episode(scenario, world, actions):
    """For each slot, a dict of what the model says."""
    rules, everyone, servers = (
        scenario.budget,
        range(scenario.n_users),
        range(scenario.servers.count),
    )
    budget, backlog, history = [of(rules.maximum, i) for i in everyone], [0.0 for _ in servers], []
    reference = rules.reference_bandwidth_hz, rules.reference_compute_hz
    for t, action in enumerate(actions):
        users, now = [i for i in everyone if world.active[t, i]], (scenario, world, t, backlog)
        lowest = [min(risk(*now, i, (2 + s, 0, *reference)) for s in servers) for i in users]
        history.append(sum(lowest) / len(lowest) if users else (history or [0])[-1])
        smoothed = sum(history[-rules.window_slots :]) / len(history[-rules.window_slots :])
        gate = smoothed < rules.gate_threshold

        asked, granted, used = requests(scenario, action, users), {}, [[0, 0] for _ in servers]
        risks = {i: risk(*now, i, option) for i, option in asked.items()}
        for i in sorted(asked, key=risks.get):
            place, _, b, f = asked[i]
            if scenario.enforce_budget and risks[i] > budget[i] + 1e-5:
                continue
            if place > 1:
                after = [used[place - 2][0] + b, used[place - 2][1] + f]
                if any(
                    x > most for x, most in zip(after, totals(scenario, place - 2), strict=True)
                ):
                    continue
                used[place - 2] = after
            granted[i] = asked[i]

        keys = (
            "place variant bandwidth_hz compute_hz upload_s queue_s compute_s energy_j risk on_time"
        )
        slot, reward = {key: [0 for _ in everyone] for key in keys.split()}, 0
        for i, option in granted.items():
            parts, energy = outcome(scenario, world, t, t + 1, backlog, i, option)
            on_time = sum(parts) <= world.deadline_s[t, i]
            for key, value in zip(slot, (*option, *parts, energy, risks[i], on_time), strict=True):
                slot[key][i] = value
            reward += world.weight[i] * scenario.variants.accuracy[option[1]] * on_time
            reward -= scenario.reward.energy_price_per_j * energy
        for i in everyone:
            full = of(rules.maximum, i)
            refill = rules.rho_0 + rules.kappa_rec * (full - budget[i]) / full * gate
            if rules.refill_function:
                refill = rules.refill_function(budget[i], full, gate, smoothed)
            budget[i] = max(0, min(full, budget[i] - of(rules.eta, i) * slot["risk"][i] + refill))
        for s in servers if scenario.servers.backlog else ():
            most = scenario.slot_s * totals(scenario, s)[1]
            left = backlog[s] + world.load_cycles[t + 1, s] - (most - scenario.slot_s * used[s][1])
            backlog[s] = min(max(left, 0), most)
        yield slot | {"reward": reward, "budget": list(budget), "backlog_cycles": list(backlog)}
