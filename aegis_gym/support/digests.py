"""A short digest of some bytes."""

import hashlib
from collections.abc import Iterable


def digest(parts: Iterable[bytes]) -> str:
    running = hashlib.sha256()
    for part in parts:
        running.update(hashlib.sha256(part).digest())
    return running.hexdigest()[:16]
