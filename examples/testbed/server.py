"""The testbed's server. To run it on another machine, start it there with --host and --port."""

import contextlib
import os
import socketserver
import sys
import threading
from dataclasses import dataclass
from typing import Any

import torch
import tyro
from messages import (
    MAX_CONNECTIONS,
    MAX_LOAD_S,
    MAX_PAYLOAD_BYTES,
    Message,
    line_of,
    read_message,
)
from resnets import DEFAULT_MODELS, Models, load_models
from sharing import Job, Processor, background_job, task_job

from aegis_gym.support.console import plain_messages

_SMALLEST_SHARE = 1e-9


@dataclass(frozen=True)
class Arguments:
    """Serve the testbed's models over TCP."""

    host: str = "127.0.0.1"
    """The address to listen on. Nobody is authenticated, so open it only to a trusted network."""
    port: int = 5577
    """With 0, a free one is chosen."""
    models: tuple[str, ...] = DEFAULT_MODELS
    """Names on Hugging Face, or folders. The client must have the same."""
    threads: int = 1
    """The cores that run one block together."""
    ends_with_input: bool = False
    """Stop when standard input is closed."""


def _number(request: Message, key: str, kinds: tuple[type, ...], low: float, high: float) -> Any:
    value: Any = request.get(key)
    if type(value) not in kinds or not low <= value <= high:
        raise ValueError(f"{key} must be a number from {low:,} to {high:,}")
    return value


class _Handler(socketserver.StreamRequestHandler):
    """It answers one request."""

    server: "Server"
    timeout = 120
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with contextlib.suppress(OSError):  # The client has left, or it is silent.
            try:
                reply = self._reply_to(read_message(self.rfile))
            except ValueError as error:
                reply = {"error": f"{error!s:.150}"}
            self.wfile.write(line_of(reply))

    def _reply_to(self, request: Message) -> Message:
        models = self.server.models
        kind = request.get("kind")
        if kind == "hello":
            return {"digest": models.digest}
        if kind == "load":
            seconds = _number(request, "seconds", (int, float), 0, MAX_LOAD_S)
            if seconds == 0:
                return {"own_s": 0.0}
            return self._run(background_job(models.background, seconds))
        if kind != "task":
            raise ValueError('kind must be "hello", "load" or "task"')
        variant = _number(request, "variant", (int,), 0, len(models.variants) - 1)
        share = _number(request, "share", (int, float), _SMALLEST_SHARE, 1)
        size = _number(request, "size", (int,), 1, MAX_PAYLOAD_BYTES)
        payload = self.rfile.read(size)
        if len(payload) < size:
            raise ConnectionError("the upload was given up")
        job = task_job(models.variants[variant].tail, payload, share)
        return self._run(job) | {"answer": job.value}

    def _run(self, job: Job) -> Message:
        self.server.processor.submit(job)
        job.done.wait()
        if job.error:
            raise ValueError(f"the model cannot run on this input: {job.error}")
        return {
            "own_s": job.own_s,
            "behind_tasks_s": job.behind_tasks_s,
            "behind_background_s": job.behind_background_s,
        }


class Server(socketserver.ThreadingTCPServer):
    """Each connection has a thread that only receives and replies. One more runs the models."""

    daemon_threads = True
    allow_reuse_address = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, address: tuple[str, int], models: Models) -> None:
        super().__init__(address, _Handler)
        self.models = models
        self.processor = Processor()
        self._free_connections = threading.Semaphore(MAX_CONNECTIONS)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._free_connections.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        finally:
            self._free_connections.release()

    def run(self) -> None:
        threading.Thread(target=self.serve_forever, daemon=True).start()
        while True:
            self.processor.run_next_block()


def _exit_at_end_of_input() -> None:
    """The process that started this one holds the pipe, so no server is left if it is killed."""
    sys.stdin.read()
    os._exit(0)


def main() -> None:
    with plain_messages("The server has stopped."):
        args = tyro.cli(Arguments, config=(tyro.conf.FlagCreatePairsOff,))
        if args.threads < 1 or not 0 <= args.port < 2**16:
            raise ValueError("--threads must be 1 or more, and --port must be from 0 to 65535")
        if args.ends_with_input:
            threading.Thread(target=_exit_at_end_of_input, daemon=True).start()
        torch.set_num_threads(args.threads)
        with Server((args.host, args.port), load_models(args.models)) as server:
            print(f"listening on {args.host}:{server.server_address[1]}", flush=True)
            server.run()


if __name__ == "__main__":
    main()
