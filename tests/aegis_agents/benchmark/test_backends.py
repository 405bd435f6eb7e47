"""Workers on local cores: one that is replaced, and one that dies."""

import os
import sys
import time

import pytest

from aegis_agents.benchmark.running.backends import on_cores

pytestmark = pytest.mark.slow


def test_a_worker_that_has_grown_is_replaced_without_an_alarm(recwarn):
    def grow():
        """joblib looks once a second, and replaces a worker that has grown by 300 MB."""
        vars(sys).setdefault("ballast", []).append(b"x" * 350_000_000)
        time.sleep(1.1)
        return os.getpid()

    process_ids = dict(on_cores(grow, [()] * 6, 2))
    assert sorted(process_ids) == list(range(6))
    assert len(set(process_ids.values())) > 2
    assert [str(warning.message) for warning in recwarn] == []


def test_a_worker_that_dies_is_reported():
    with pytest.raises(OSError, match="a worker process died"):
        list(on_cores(os._exit, [(1,), (1,)], 2))
