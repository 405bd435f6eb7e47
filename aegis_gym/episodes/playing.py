"""A slot on a drawn world, from top to bottom. Start reading here.

An agent decides between `begin_slot` and `finish_slot`.
"""

from aegis_gym.encoding.observing import observe
from aegis_gym.episodes.outcome import Outcome, grants_in
from aegis_gym.model.constants import Constants
from aegis_gym.simulation.delays import Delays
from aegis_gym.simulation.gate import update_gate
from aegis_gym.simulation.ledger import Ledger, ledger_of
from aegis_gym.simulation.repair import repair
from aegis_gym.simulation.scratch import Scratch
from aegis_gym.simulation.settle import settle
from aegis_gym.simulation.slot import Served, Settled
from aegis_gym.support.compiling import Array, helper, lean_kernel, prefetch
from aegis_gym.support.threads import enrol, take
from aegis_gym.world.arrays import WorldArrays
from aegis_gym.world.slots import measure, serve, truth_of

_USERS_AT_A_TIME = 320
"""A thread takes this much at once; in smaller pieces, threads would write the same cache lines."""


@helper
def begin_slot(
    constants: Constants,
    worlds: WorldArrays,
    ledgers: Ledger,
    env: int,
    scratch: Scratch,
    observation: Array,
) -> None:
    """Tasks arrive. Their reference risks set the gate, and the scheduler sees the estimate."""
    ledger = ledger_of(ledgers, env)
    tasks, estimate = measure(worlds, env, ledger.slot[0])
    update_gate(constants, tasks, estimate, ledger, scratch.reference_risks)
    observe(constants, tasks, estimate, ledger, scratch, observation)


@helper
def finish_slot(
    constants: Constants,
    worlds: WorldArrays,
    ledgers: Ledger,
    env: int,
    requests: Array,
    scratch: Scratch,
    out: Outcome,
    row: int,
) -> None:
    """The requests are made feasible, the tasks run, and the budgets and backlogs follow. Each
    step writes its results straight into the `row` of `out`."""
    grant_requests(constants, worlds, ledgers, env, requests, scratch, out, row)
    serve_by_model(constants, worlds, ledgers, env, scratch, out, row)
    settle_slot(constants, worlds, ledgers, env, scratch, out, row)


# These three are kernels, since a real system's slot calls them from Python.


@lean_kernel
def grant_requests(
    constants: Constants,
    worlds: WorldArrays,
    ledgers: Ledger,
    env: int,
    requests: Array,
    scratch: Scratch,
    out: Outcome,
    row: int,
) -> None:
    ledger = ledger_of(ledgers, env)
    tasks, estimate = measure(worlds, env, ledger.slot[0])
    grants = grants_in(out, row, scratch.used_hz)
    out.repairs[row] = repair(constants, tasks, estimate, ledger, requests, scratch, grants)


@lean_kernel
def serve_by_model(
    constants: Constants,
    worlds: WorldArrays,
    ledgers: Ledger,
    env: int,
    scratch: Scratch,
    out: Outcome,
    row: int,
) -> None:
    slot = ledgers.slot[env]
    tasks, _estimate = measure(worlds, env, slot)
    truth = truth_of(worlds, env, slot)
    backlog = ledgers.backlog_cycles[env]
    grants = grants_in(out, row, scratch.used_hz)
    delays = Delays(out.upload_s[row], out.queue_s[row], out.compute_s[row], out.delay_s[row])
    serve(constants, tasks, truth, backlog, grants, scratch, delays, out.energy_j[row])


@lean_kernel
def settle_slot(
    constants: Constants,
    worlds: WorldArrays,
    ledgers: Ledger,
    env: int,
    scratch: Scratch,
    out: Outcome,
    row: int,
) -> None:
    ledger = ledger_of(ledgers, env)
    tasks, _estimate = measure(worlds, env, ledger.slot[0])
    truth = truth_of(worlds, env, ledger.slot[0])
    grants = grants_in(out, row, scratch.used_hz)
    served = Served(out.delay_s[row], out.energy_j[row], truth.load_cycles)
    settled = Settled(out.on_time[row], out.task_reward[row])
    out.reward[row], out.cost[row] = settle(constants, tasks, grants, served, ledger, settled)

    for user in range(constants.n_users):
        out.budget[row, user] = ledger.budget[user]
    for server in range(constants.n_servers):
        out.backlog_cycles[row, server] = ledger.backlog_cycles[server]


@lean_kernel
def play_slots(
    constants: Constants,
    worlds: WorldArrays,
    ledgers: Ledger,
    playing: Array,
    requests: Array,
    out: Outcome,
    supply: Array,
    scratch: Scratch,
) -> None:
    """Play one slot where `playing`, and observe, in all environments that this thread can take
    from `supply`. Elsewhere only the observation is written."""
    thread = enrol(supply)
    piece = max(1, _USERS_AT_A_TIME // constants.n_users)
    num_envs, n_slots = ledgers.slot_tir.shape
    while True:
        start, stop = take(supply, thread, num_envs, piece)
        if start == stop:
            return
        for env in range(start, stop):
            if env + 1 < num_envs and ledgers.slot[env + 1] < n_slots:
                _prefetch_slot(worlds, env + 1, ledgers.slot[env + 1])
            if playing[env] and ledgers.slot[env] < n_slots:
                finish_slot(constants, worlds, ledgers, env, requests[env], scratch, out, env)
            begin_slot(constants, worlds, ledgers, env, scratch, out.observation[env])


@helper
def _prefetch_slot(worlds: WorldArrays, env: int, slot: int) -> None:
    """Each environment's rows lie far apart, where the processor cannot foresee them."""
    for row in range(slot, slot + 2):
        prefetch(worlds.active[env, row])
        prefetch(worlds.data_bits[env, row])
        prefetch(worlds.cycles[env, row])
        prefetch(worlds.deadline_s[env, row])
        prefetch(worlds.gain[env, 0, row])
        prefetch(worlds.load_cycles[env, 0, row : row + 1])
