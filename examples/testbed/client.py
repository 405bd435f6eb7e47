"""The users' side of the connection. It paces each upload, and so emulates the radio."""

import math
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from messages import Message, line_of, read_message

_PIECES = 20
"""An upload is sent in this many pieces, each at the time when the radio would have carried it."""
_CONNECT_S = 10.0


class Request:
    """One request on a connection of its own. It connects at once, so that it can do so before the
    slot's clock starts. All times are those of `time.perf_counter`."""

    def __init__(self, address: tuple[str, int], message: Message, payload: bytes = b"") -> None:
        self._message = message | {"size": len(payload)}
        self._payload = payload
        self._socket = socket.create_connection(address, _CONNECT_S)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def close(self) -> None:
        self._socket.close()

    def send(self, start_at: float, give_up_at: float, upload_s: float = 0.0) -> Message:
        """The reply, with the times from the start to the last byte sent and to the reply. It
        raises `TimeoutError` if it gives up."""
        with self._socket, self._socket.makefile("rb") as replies:
            self._socket.sendall(line_of(self._message))
            size = len(self._payload)
            step = max(math.ceil(size / _PIECES), 1)
            for first in range(0, size, step):
                stop = min(first + step, size)
                due_at = min(start_at + upload_s * stop / size, give_up_at)
                time.sleep(max(due_at - time.perf_counter(), 0))
                self._allow_until(give_up_at)
                self._socket.sendall(self._payload[first:stop])
            sent_s = time.perf_counter() - start_at
            self._allow_until(give_up_at)
            reply = read_message(replies)
            replied_s = time.perf_counter() - start_at
        if "error" in reply:
            raise ValueError(f"the server refused a request: {reply['error']}")
        return reply | {"sent_s": sent_s, "replied_s": replied_s}

    def _allow_until(self, give_up_at: float) -> None:
        left_s = give_up_at - time.perf_counter()
        if left_s <= 0:
            raise TimeoutError("there was no answer in time")
        self._socket.settimeout(left_s)


def _address_in(text: str) -> tuple[str, int]:
    host, _, port = text.strip().rpartition(":")
    if not (host and port.isdecimal() and int(port) < 2**16):
        raise ValueError(f"a server is given as HOST:PORT, got {text!r}")
    return host, int(port)


class Client:
    """It talks to the server at `address`. If that is None, it starts one on this machine."""

    def __init__(self, address: str | None, sources: Sequence[str], digest: str) -> None:
        self.process: subprocess.Popen[str] | None = None
        self._digest = digest
        try:
            self.address = _address_in(address or self._start_server(sources))
            self.check()
        except BaseException:
            self.close()
            raise

    def _start_server(self, sources: Sequence[str]) -> str:
        script = Path(__file__).with_name("server.py")
        self.process = subprocess.Popen(
            [sys.executable, script, "--port", "0", "--ends-with-input", "--models", *sources],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,  # Ctrl-C is for this process, which then stops the server.
        )
        assert self.process.stdout
        words = self.process.stdout.readline().split()
        if not words:
            raise ConnectionError("the server did not start; its own message is above")
        return words[-1]

    def check(self) -> None:
        host, port = self.address
        try:
            digest = self.ask({"kind": "hello"}, limit_s=_CONNECT_S).get("digest")
        except (OSError, ValueError) as error:
            raise ConnectionError(f"no testbed server answers at {host}:{port}: {error}") from None
        if digest != self._digest:
            raise ValueError(f"the server at {host}:{port} has other models; give both the same")

    def ask(self, message: Message, payload: bytes = b"", limit_s: float = 120.0) -> Message:
        """One request, with no pacing."""
        request = Request(self.address, message, payload)
        now = time.perf_counter()
        return request.send(now, now + limit_s)

    def close(self) -> None:
        if self.process:
            self.process.kill()
            self.process.communicate()
            self.process = None
