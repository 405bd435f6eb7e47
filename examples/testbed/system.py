"""The testbed as an `aegis_gym.System`.

The models really run, and their inputs really cross a TCP connection. The radio and the devices are
emulated. The tasks, the gains and the amount of background work come from the seed's simulated
world.
"""

import json
import math
import sys
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from client import Client, Request
from images import load_images, nearest_in_size
from messages import MAX_CONNECTIONS, Message
from resnets import DEFAULT_MODELS, Block, load_models, one_thread, run_blocks

from aegis_gym import AegisOffloadEnv, Grants, Measurement, Scenario, Served
from aegis_gym.model.constants import DEVICE, FIRST_SERVER, for_each_user, noise_w_per_hz
from aegis_gym.model.equations import shannon_rate_bps, signal_to_noise

DEVICE_SLOWDOWN = 8.0
_PATIENCE_SLOTS = 5
_LEAST_PATIENCE_S = 2.0
"""A user gives a task up after so many slots, but not before so many seconds."""


class _Upload(NamedTuple):
    message: Message
    payload: bytes
    upload_s: float


def timed_on_device(blocks: Sequence[Block], jpeg: bytes, slowdown: float) -> tuple[bytes, float]:
    """The blocks' result, and the time of a device that is `slowdown` times slower than a core."""
    with one_thread():
        started_at = time.perf_counter()
        result = run_blocks(blocks, jpeg)
        return result, (time.perf_counter() - started_at) * slowdown


class Testbed:
    """One server, and a device for each user.

    Args:
        scenario: One that run.py has written for the same models. You may change it.
        models: Names on Hugging Face, or folders.
        server: HOST:PORT of a running server.py. If it is None, one is started on this machine.
        images: A folder of JPEG files. If it is None, one photograph is used in several sizes.
        slowdown: How many times slower a device is than one core of this machine.
        timings: A file that gets a line of JSON for each answered task, with its delay's parts.
        verbose: Whether to print a line at the start of each episode.
    """

    def __init__(
        self,
        scenario: Scenario,
        models: Sequence[str] = DEFAULT_MODELS,
        server: str | None = None,
        images: Path | None = None,
        slowdown: float = DEVICE_SLOWDOWN,
        timings: Path | None = None,
        verbose: bool = False,
    ) -> None:
        loaded = load_models(models)
        self._variants = loaded.variants
        _check_scenario(scenario, [variant.name for variant in self._variants])
        assert scenario.device
        self._scenario = scenario
        self._slowdowns = slowdown / for_each_user(scenario.device.speed, scenario)
        self._images = load_images(images)
        self._timings = timings
        self._verbose = verbose
        self._simulator = AegisOffloadEnv(scenario, estimate={"function": None})
        self._threads = ThreadPoolExecutor(scenario.n_users + 1)
        self._rate_bps(0, 1e6, 1e-9)  # It is compiled now, and not in the first slot.
        self.client = Client(server, models, loaded.digest)
        self.description = (
            f"The models ran for real, and their inputs crossed a TCP connection to a server "
            f"{'that was started separately' if server else 'on the same machine'}. The radio is "
            "emulated: each upload is paced at the rate of the simulated channel. The devices are "
            "emulated: one core runs their tasks in turn, and its times are multiplied by "
            f"{slowdown:g}. The tasks and the amount of background work are drawn. The accuracies "
            "are stated, and were not measured."
        )

    def reset(self, seed: int | None) -> None:
        if self._verbose:
            print(f"A real episode begins, on seed {seed}.", file=sys.stderr)
        self.client.check()
        self._simulator.reset(seed=seed)
        self._world = self._simulator.world
        self._seed = seed
        self._slot = 0
        self._server_is_down = False
        self._load_s = self.client.ask(self._background_work(0))["own_s"]

    def measure(self) -> Measurement:
        world = self._world
        slot = min(self._slot, self._scenario.n_slots - 1)
        self._inputs = [nearest_in_size(self._images, bits) for bits in world.data_bits[slot]]
        return Measurement(
            active=world.active[slot] & (self._slot < self._scenario.n_slots),
            deadline_s=world.deadline_s[slot],
            data_bits=[8 * len(jpeg) for jpeg in self._inputs],
            gain=world.gain[self._slot],
            load_cycles=self._load_s * self._scenario.server_compute_hz,
            backlog_cycles=0,  # A slot waits for all of its work.
        )

    def serve(self, grants: Grants) -> Served:
        """The devices run first, so that they do not disturb the server. Their times are added."""
        self._slot += 1
        parts: dict[int, Message] = {}
        uploads: dict[int, _Upload] = {}
        for user in np.flatnonzero(grants.admitted).tolist():
            variant = self._variants[grants.variant[user]]
            blocks = variant.head + variant.tail if grants.place[user] == DEVICE else variant.head
            result, device_s = timed_on_device(blocks, self._inputs[user], self._slowdowns[user])
            parts[user] = {"device_s": device_s if blocks else 0.0, "replied_s": 0.0}
            if grants.place[user] == FIRST_SERVER:
                uploads[user] = self._upload_of(grants, user, result)
                parts[user] |= uploads[user].message | {"replied_s": math.inf}
        for user, reply in self._replies_to(uploads).items():
            parts[user] |= reply

        delays_s = np.zeros(self._scenario.n_users)
        for user, own in parts.items():
            own["delay_s"] = delays_s[user] = own["device_s"] + own["replied_s"]
        self._keep(parts)
        return Served(delays_s)

    def close(self) -> None:
        self.client.close()
        self._threads.shutdown(wait=False)
        self._simulator.close()

    def _background_work(self, row: int) -> Message:
        seconds = self._world.load_cycles[row] / self._scenario.server_compute_hz
        return {"kind": "load", "seconds": seconds.item()}

    def _rate_bps(self, user: int, bandwidth_hz: float, gain: float) -> float:
        channel = self._scenario.channel
        received_w = gain * for_each_user(channel.transmit_power_w, self._scenario)[user]
        snr = signal_to_noise(received_w, noise_w_per_hz(self._scenario), bandwidth_hz)
        return (channel.rate_function or shannon_rate_bps)(bandwidth_hz, snr)

    def _upload_of(self, grants: Grants, user: int, payload: bytes) -> _Upload:
        gain = self._world.gain[self._slot, user, 0]
        rate_bps = self._rate_bps(user, grants.bandwidth_hz[user], gain)
        message = {
            "kind": "task",
            "variant": int(grants.variant[user]),
            "share": min(float(grants.compute_share[user]), 1.0),
        }
        return _Upload(message, payload, 8 * len(payload) / rate_bps if rate_bps else math.inf)

    def _replies_to(self, uploads: dict[int, _Upload]) -> dict[int, Message]:
        """Send all uploads and the background work at the same time. A task that gets no answer
        is left out."""
        replies: dict[int, Message] = {}
        if self._server_is_down:
            return replies
        address = self.client.address
        work = self._background_work(self._slot)
        patience_s = max(_PATIENCE_SLOTS * self._scenario.slot_s, _LEAST_PATIENCE_S)
        try:
            with ExitStack() as stack:
                background = stack.enter_context(closing(Request(address, work)))
                requests = {
                    user: stack.enter_context(closing(Request(address, message, payload)))
                    for user, (message, payload, _upload_s) in uploads.items()
                }
                start_at = time.perf_counter()
                give_up_at = start_at + patience_s
                load = self._threads.submit(background.send, start_at, give_up_at + work["seconds"])
                answers = {
                    user: self._threads.submit(
                        request.send, start_at, give_up_at, uploads[user].upload_s
                    )
                    for user, request in requests.items()
                }
                errors = {user: answer.exception() for user, answer in answers.items()}
                replies = {user: answers[user].result() for user in answers if not errors[user]}
                self._load_s = load.result()["own_s"]
                for error in errors.values():
                    if error and not isinstance(error, TimeoutError):
                        raise error
        except OSError as error:
            self._note_server_down(error)
        return replies

    def _note_server_down(self, error: OSError) -> None:
        self._server_is_down = True
        sentence = (
            f"The server stopped answering in slot {self._slot} of an episode on seed {self._seed} "
            f"({error}), so its tasks in the rest of that episode are late."
        )
        self.description += f"\n{sentence}"
        warnings.warn(sentence, stacklevel=1)

    def _keep(self, parts: dict[int, Message]) -> None:
        if self._timings is None:
            return
        with Path(self._timings).open("a", encoding="utf-8") as file:
            for user, own in parts.items():
                if math.isfinite(own["delay_s"]):
                    task = {"seed": self._seed, "slot": self._slot, "user": user}
                    print(json.dumps(task | own), file=file)


def _check_scenario(scenario: Scenario, names: list[str]) -> None:
    if list(scenario.variants.names or ()) != names or scenario.device is None:
        raise ValueError(
            f"the testbed needs a scenario with devices and with the models {names}, in this "
            "order; use the scenario.toml that examples/testbed/run.py has written for them"
        )
    if scenario.servers.count > 1:
        raise ValueError(
            f"the testbed has one server, but the scenario has {scenario.servers.count}"
        )
    if scenario.n_users >= MAX_CONNECTIONS // 2:
        raise ValueError(f"the testbed takes fewer than {MAX_CONNECTIONS // 2} users")
