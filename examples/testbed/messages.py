"""What crosses the connection. A request and its reply are each one line of JSON.

{"kind": "hello"}                                       the digest of the server's weights
{"kind": "load", "seconds": 0.1}                        run so much background work, at once
{"kind": "task", "variant": 0, "share": 0.5, "size": n} n bytes follow the line

A request that is refused gets {"error": "..."}.
"""

import json
from io import BufferedIOBase
from typing import Any

MAX_LINE_BYTES = 1000
MAX_PAYLOAD_BYTES = 8_000_000
MAX_LOAD_S = 60.0
MAX_CONNECTIONS = 128
Message = dict[str, Any]


def line_of(message: Message) -> bytes:
    return json.dumps(message).encode() + b"\n"


def read_message(stream: BufferedIOBase) -> Message:
    line = stream.readline(MAX_LINE_BYTES)
    if not line:
        raise ConnectionError("the connection was closed")
    try:
        message = json.loads(line)
    except (ValueError, RecursionError):
        message = None
    if not isinstance(message, dict):
        raise ValueError(f"expected a JSON object in a line of at most {MAX_LINE_BYTES} bytes")
    return message
