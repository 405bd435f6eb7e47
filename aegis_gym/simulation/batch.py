"""Play a slot in each environment of a batch, on any number of threads."""

from aegis_gym.model.constants import Constants
from aegis_gym.simulation.slot import begin_slot, finish_slot
from aegis_gym.simulation.state import Outcome, Scratch, State
from aegis_gym.support.compiling import Array, helper, lean_kernel, prefetch
from aegis_gym.support.threads import enrol, take
from aegis_gym.world.arrays import WorldArrays

_USERS_AT_A_TIME = 320
"""A thread takes this much at once; in smaller pieces, threads would write the same cache lines."""


@helper
def _prefetch_row(world: WorldArrays, env: int, row: int) -> None:
    """Each environment's rows lie far apart, where the processor cannot foresee them."""
    prefetch(world.active[env, row])
    prefetch(world.data_bits[env, row])
    prefetch(world.cycles[env, row])
    prefetch(world.deadline_s[env, row])
    prefetch(world.gain[env, 0, row])
    prefetch(world.load_cycles[env, 0, row : row + 1])


@lean_kernel
def play_slots(
    constants: Constants,
    world: WorldArrays,
    state: State,
    playing: Array,
    requests: Array,
    out: Outcome,
    supply: Array,
    scratch: Scratch,
) -> None:
    """Play one slot where `playing`, and observe, in all environments that this thread can take
    from `supply`. Elsewhere only the observation is written."""
    thread, piece = enrol(supply), max(1, _USERS_AT_A_TIME // constants.n_users)
    num_envs, n_slots = state.slot_tir.shape
    while True:
        start, stop = take(supply, thread, num_envs, piece)
        if start == stop:
            return
        for env in range(start, stop):
            if env + 1 < num_envs and state.slot[env + 1] < n_slots:
                for row in range(state.slot[env + 1], state.slot[env + 1] + 2):
                    _prefetch_row(world, env + 1, row)
            if playing[env] and state.slot[env] < n_slots:
                finish_slot(constants, world, state, env, requests[env], scratch, out, env)
            begin_slot(constants, world, state, env, scratch, out.observation[env])
