"""The `Simulator`: a scenario's rules and the ledgers of a batch, with the core's three steps."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from aegis_gym.model.constants import Constants, constants_of, parts_of
from aegis_gym.scenario import Scenario
from aegis_gym.simulation.gate import update_gate
from aegis_gym.simulation.ledger import Ledger, blank_ledgers, ledger_of
from aegis_gym.simulation.metrics import METRICS, fill_metrics
from aegis_gym.simulation.repair import repair
from aegis_gym.simulation.scratch import Scratch, blank_scratch
from aegis_gym.simulation.settle import settle
from aegis_gym.simulation.slot import Conditions, Grants, Served, Settled, Tasks
from aegis_gym.support.compiling import Array, lean_kernel, packed, unpacked
from aegis_gym.support.compiling.patches import is_patched
from aegis_gym.support.rebinding import Rebinding


class Simulator(Rebinding):
    """It plays a slot of the environment `env` in three calls: `gate`, `repair` and `settle`. The
    caller measures before the first, and serves the tasks before the last.

    A loop over a batch is quicker if one kernel calls the same three functions itself, on this
    object's `constants`, `ledgers` and `scratch`.
    """

    _NOT_COPIED = ("constants", "parts", "scratch")
    serves_for_real = False
    """Whether a real system serves the tasks. A slot can then fail, as with a user's function."""

    def __init__(self, scenario: Scenario, num_envs: int = 1, num_threads: int = 1) -> None:
        is_patched()  # Kernels that have run already would ignore a patch in silence.
        self.scenario = scenario
        self.ledgers = packed(blank_ledgers(scenario, num_envs))
        self._num_threads = num_threads
        self._bind()

    def _bind(self) -> None:
        self.constants = constants_of(self.scenario)
        self.parts = parts_of(self.constants)
        """The user's own functions."""
        self.scratch = [packed(blank_scratch(self.scenario)) for _ in range(self._num_threads)]

    def restart(self, envs: Sequence[int]) -> None:
        """Go to the first slot, with full budgets."""
        rows = np.asarray(envs, np.int64)
        for array in unpacked(self.ledgers):
            array[rows] = 0
        self.ledgers.budget[rows] = self.constants.max_budget

    def ended(self) -> Array:
        return self.ledgers.slot >= self.scenario.n_slots

    def gate(self, env: int, tasks: Tasks, estimate: Conditions) -> Array:
        """Set the slot's smoothed risk. The result is each user's reference risk."""
        self._require_a_slot(env)
        risks = np.empty(self.scenario.n_users)
        with self.undone_on_failure():
            _gate(self.constants, tasks, _compact(estimate), self.ledgers, env, risks)
        return risks

    def repair(self, env: int, tasks: Tasks, estimate: Conditions, requests: Array) -> Grants:
        """What `requests` are granted. The ledger stays as it is."""
        self._require_a_slot(env)
        n_users = self.scenario.n_users
        grants = Grants(
            place=np.zeros(n_users, np.int64),
            variant=np.zeros(n_users, np.int64),
            bandwidth_hz=np.zeros(n_users),
            compute_hz=np.zeros(n_users),
            risk=np.zeros(n_users),
            used_hz=np.zeros((self.scenario.servers.count, 2)),
        )
        self._refresh_parts()
        scratch = self.scratch[0]
        _repair(
            self.constants, tasks, _compact(estimate), self.ledgers, env, requests, scratch, grants
        )
        return grants

    def settle(self, env: int, tasks: Tasks, grants: Grants, served: Served) -> Settled:
        """End the slot."""
        self._require_a_slot(env)
        n_users = self.scenario.n_users
        settled = Settled(on_time=np.zeros(n_users, bool), reward=np.zeros(n_users))
        with self.undone_on_failure():
            _settle(self.constants, tasks, grants, served, self.ledgers, env, settled)
        return settled

    def _require_a_slot(self, env: int) -> None:
        if self.ended()[env]:
            raise ValueError(f"environment {env} has no slot left; restart it first")

    def _refresh_parts(self) -> None:
        for part in self.parts:
            part.refresh()

    @contextmanager
    def undone_on_failure(self, *further: Array) -> Iterator[None]:
        """If a user's code raises inside, the ledgers and the `further` arrays are put back."""
        self._refresh_parts()
        arrays = []
        if self.parts or self.serves_for_real:
            # A slot's TIR is large, and is written again when the slot is.
            slot_tir = self.ledgers.slot_tir
            arrays = [array for array in unpacked(self.ledgers) if array is not slot_tir]
            arrays += further
        before = [array.tobytes() for array in arrays]
        try:
            yield
        except BaseException:
            for array, content in zip(arrays, before, strict=True):
                array[:] = np.frombuffer(content, array.dtype).reshape(array.shape)
            raise

    def metric_rows(self, envs: Sequence[int], stress_spans: Array) -> Array:
        """A row of `METRICS` for each of `envs`. `stress_spans` has a row for each of them, with
        the first slot of stress and the first after it, counted from 1; (0, 0) for none."""
        rows = np.asarray(envs, np.int64)
        table = np.empty((rows.size, len(METRICS)))
        fill_metrics(
            self.ledgers.tally[rows],
            self.ledgers.slot_tir[rows],
            stress_spans,
            self.scenario.metrics.smoothing_slots,
            self.scenario.metrics.baseline_slots,
            np.empty(self.scenario.n_slots),
            table,
        )
        return table


def _compact(conditions: Conditions) -> Conditions:
    return Conditions._make(np.ascontiguousarray(values, np.float64) for values in conditions)


# Python cannot call a helper, so each of the three steps has a kernel round it.


@lean_kernel
def _gate(
    constants: Constants,
    tasks: Tasks,
    estimate: Conditions,
    ledgers: Ledger,
    env: int,
    risks: Array,
) -> None:
    update_gate(constants, tasks, estimate, ledger_of(ledgers, env), risks)


@lean_kernel
def _repair(
    constants: Constants,
    tasks: Tasks,
    estimate: Conditions,
    ledgers: Ledger,
    env: int,
    requests: Array,
    scratch: Scratch,
    grants: Grants,
) -> None:
    repair(constants, tasks, estimate, ledger_of(ledgers, env), requests, scratch, grants)


@lean_kernel
def _settle(
    constants: Constants,
    tasks: Tasks,
    grants: Grants,
    served: Served,
    ledgers: Ledger,
    env: int,
    settled: Settled,
) -> None:
    settle(constants, tasks, grants, served, ledger_of(ledgers, env), settled)
