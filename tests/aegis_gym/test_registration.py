"""PettingZoo finds our ids, although importing aegis_gym does not import it."""

import importlib
import importlib.util
import sys

import pytest
from helpers import python

from aegis_gym.support.importing import when_imported

OURS_FIRST = "import aegis_gym, sys; assert 'pettingzoo' not in sys.modules; import pettingzoo"
THEIRS_FIRST = "import pettingzoo, aegis_gym"


@pytest.mark.parametrize("imports", [OURS_FIRST, THEIRS_FIRST])
def test_pettingzoo_makes_our_ids_in_either_order_of_imports(imports):
    making = "len(pettingzoo.make('parallel', f'Aegis{name}Users-v0').possible_agents)"
    code = f"{imports}; print([{making} for name in ('Edge', 'Offload')])"
    assert python("-W", "error::UserWarning", "-c", code).stdout == "[40, 60]\n"


def test_an_action_waits_for_the_import_and_leaves_the_module_as_it_would_be(tmp_path, monkeypatch):
    (tmp_path / "awaited.py").write_text("answer = 42\n")
    monkeypatch.syspath_prepend(tmp_path)
    answers = []
    when_imported("awaited", lambda module: answers.append(module.answer))
    assert importlib.util.find_spec("awaited").loader.get_source("awaited") == "answer = 42\n"
    assert answers == []
    module = importlib.import_module("awaited")
    assert type(module.__spec__.loader) is importlib.machinery.SourceFileLoader
    importlib.reload(module)
    del sys.modules["awaited"]
    assert answers == [42]
