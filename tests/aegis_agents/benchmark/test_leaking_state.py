"""The score is that of a plain loop with a fresh agent for each episode, or the user is told."""

import copyreg
import functools
import json
import os
import pickle
import runpy
import sys
import warnings
from collections import OrderedDict

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import SMALL, make, make_tasks, metrics_of

from aegis_agents import Agent, evaluate, train
from aegis_agents.support.user_objects.copying import Snapshot

pytestmark = pytest.mark.filterwarnings("error::UserWarning:aegis_agents")
BUSY = SMALL | {"tasks": {"user_activity": 0.9}}
SEEDS = 3
FACTORY = """
import functools, logging, queue, threading
import numpy as np
{state}

def make(env):
    return lambda seen: np.full(8, 1.0 if count() < 8 else -1.0)
"""
COUNTER = """
CALLS = [0]
def count():
    {use}
    CALLS[0] += 1
    return CALLS[0]
"""
CACHED = """
@functools.{decorator}
def counter(name):
    return [0]

def count():
    counter("calls")[0] += 1
    return counter("calls")[0]
"""
BOX = "class Box:\n    pass\nbox = Box(); box.calls = 0\n"
CLOSURES = """
def closures():
    calls = 0
    def add():
        nonlocal calls
        calls += 1
    return add, lambda: calls

add, read = closures()
count = lambda: add() or read()
"""


def alias(state, written="WRITTEN[0]", read="READ[-1]"):
    """A counter that is written in one way, and read in another."""
    return f"\n{state}\ndef count():\n    {written} += 1\n    return float({read})\n"


COPIED = {
    "lock": "LOCK = threading.Lock()" + COUNTER.format(use="with LOCK: pass"),
    "logger": "LOG = logging.getLogger(__name__)" + COUNTER.format(use="LOG.debug('step')"),
    "cache": CACHED.format(decorator="cache"),
    "filled cache": CACHED.format(decorator="lru_cache(4)") + "counter('calls')[0] = 3",
    "cached property": "class Box:\n    calls = functools.cached_property(lambda self: [0])\n"
    "BOX = Box()" + COUNTER.format(use="CALLS = BOX.calls"),
    "cached library function": "import collections; box = functools.cache(collections.Counter)"
    + COUNTER.format(use="CALLS = box()"),
    "cached class": "@functools.cache\nclass Box:\n    def __init__(self): self.calls = [0]"
    + COUNTER.format(use="CALLS = Box().calls"),
    "closures": CLOSURES,
    "view": alias("READ = np.zeros(4); WRITTEN = READ[::-1]"),
    "view of objects": alias("READ = np.zeros(4, object); WRITTEN = READ[::-1]"),
    "tensor.numpy": alias("import torch; READ = torch.zeros(4); WRITTEN = READ.numpy()[3:]"),
    "from_numpy": alias("import torch; WRITTEN = np.zeros(1); READ = torch.from_numpy(WRITTEN)"),
    "parameter": alias(
        "import torch; READ = torch.nn.Parameter(torch.zeros(1), False); WRITTEN = READ.data"
    ),
    "view of a dict": alias("WRITTEN = {0: 0}; READ = WRITTEN.values()", read="sum(READ)"),
    "proxy of a dict": alias(
        "import types; WRITTEN = {0: 0}; READ = types.MappingProxyType(WRITTEN)", read="READ[0]"
    ),
    "dict with attributes": alias(
        "class Box(dict):\n    pass\nbox = Box(calls=0); box.__dict__ = box",
        "box.calls",
        "box['calls']",
    ),
    "vars": alias(BOX + "own = vars(box)", "box.calls", "own['calls']"),
    "vars of arguments": alias(
        "import argparse; box = argparse.Namespace(calls=0); own = vars(box)",
        "box.calls",
        "own['calls']",
    ),
    "weak proxy": alias(BOX + "import weakref; own = weakref.proxy(box)", "box.calls", "own.calls"),
    "record": alias(
        "table = np.zeros(2, [('calls', float)]); row = table[1]",
        "table['calls'][1]",
        "row['calls']",
    ),
}
SHARED = {
    "VIEW of the type memoryview": "VIEW = memoryview(bytearray(1))" + COUNTER.format(use="VIEW"),
    "LOG of the type TextIOWrapper": "LOG = open('log.txt', 'a')"
    + COUNTER.format(use="print(1, file=LOG)"),
    "JOBS of the type Queue": "JOBS = queue.Queue()" + COUNTER.format(use="JOBS.put(1)"),
}


def write_agent(workdir, state):
    """The result is what a new process gives for each seed."""
    (workdir / "mine.py").write_text(FACTORY.format(state=state))
    with warnings.catch_warnings(action="ignore"):  # The log file stays open.
        agents = [runpy.run_path("mine.py")["make"](None) for _ in range(SEEDS)]
    found = [metrics_of(make(**BUSY), act, seed)["return"] for seed, act in enumerate(agents)]
    assert all(found)
    return found


def returns(source, **options):
    return evaluate({"mine": source}, scenario=BUSY, seeds=SEEDS, **options)["return"].tolist()


def our_messages(caught):
    """Python may add a `ResourceWarning` for a log file of an earlier test."""
    return [str(warning.message) for warning in caught if warning.category is UserWarning]


def labels_in(folder):
    marks = json.loads((folder / "run.json").read_text())["policies"]["mine"]["marks"]
    return [mark["label"] for mark in marks]


@pytest.mark.parametrize("case", COPIED)
def test_each_episode_gets_its_own_state(workdir, case):
    expected = write_agent(workdir, COPIED[case])
    assert returns("mine.py:make") == expected


def test_a_files_ending_may_be_in_capitals(workdir):
    expected = write_agent(workdir, COPIED["lock"] + f"scenario = {BUSY}")
    (workdir / "mine.py").rename("MINE.PY")
    episodes = evaluate("MINE.PY:make", scenario="MINE.PY:scenario", seeds=SEEDS)
    assert episodes["return"].tolist() == expected


def test_locks_caches_and_views_go_to_workers(workdir):
    parts = [COPIED[case] for case in ("lock", "filled cache", "view", "dict with attributes")]
    state = "\n".join(part.replace("count()", f"count{k}()") for k, part in enumerate(parts))
    state += "count = lambda: np.mean([count0(), count1(), count2(), count3()])"
    expected = write_agent(workdir, state)
    assert returns("mine.py:make", jobs=2) == expected


@pytest.mark.parametrize("words", SHARED)
def test_what_cannot_be_copied_is_named_and_the_rest_is_copied(workdir, words):
    expected = write_agent(workdir, SHARED[words])
    with pytest.warns(UserWarning, match=rf"mine: we cannot copy {words} \(.+\)") as caught:
        assert returns("mine.py:make", jobs=2) == expected
    assert len(our_messages(caught)) == 1


@pytest.mark.parametrize("holder", ["LOCK = threading.Lock()", "LOG = open('log.txt', 'a')"])
def test_an_imported_module_is_copied_whatever_else_it_holds(workdir, monkeypatch, holder):
    expected = write_agent(workdir, COUNTER.format(use="pass"))
    (workdir / "tally.py").write_text(f"import threading\n{holder}" + COUNTER.format(use="pass"))
    state = "import tally\ncount = lambda: tally.count()"
    (workdir / "mine.py").write_text(FACTORY.format(state=state))
    monkeypatch.delitem(sys.modules, "tally", raising=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "mine: we cannot copy LOG")
        assert returns("mine.py:make") == expected
    assert sys.modules.pop("tally").CALLS == [0]


def test_a_module_that_cannot_be_copied_at_all_is_named(workdir):
    refusing = "class Odd:\n    def __reduce__(self): raise TypeError('not me')\nODD = Odd()"
    state = refusing + COUNTER.format(use="ODD") + "def act(seen): return np.full(8, count() < 8)"
    write_agent(workdir, state + " * 2.0 - 1\nimport aegis_agents\nagent = aegis_agents.Agent(act)")
    with pytest.warns(UserWarning) as caught:
        returns("mine.py:agent")
    said, marked = our_messages(caught)
    assert "we cannot copy the variables in mine.py (not me)" in said
    assert "gave another result" in marked


def test_training_in_workers_takes_a_module_with_an_open_file(workdir, monkeypatch):
    def as_if_sent(function, jobs, _processes):
        return [function(*pickle.loads(pickle.dumps(job))) for job in jobs]

    monkeypatch.setattr("aegis_agents.benchmark.running.backends.on_cores", as_if_sent)
    (workdir / "logged.py").write_text(
        "LOG = open('log.txt', 'a')\n"
        "def gains(rng, scenario):\n"
        "    print(1, file=LOG)\n"
        "    return 1e-11 * rng.lognormal(size=(scenario.n_slots + 1, scenario.n_users))\n"
        f"scenario = dict({SMALL}, channel={{'process': gains}})"
    )
    options = {"scenario": "logged.py:scenario", "steps": 8, "hyperparameters": {"width": 8}}
    folders = train("tasks-dqn", seeds=[0, 1], jobs=2, **options)
    assert all((folder / "agent.json").exists() for folder in folders)


@pytest.mark.parametrize("maxsize", [None, 3])
@pytest.mark.parametrize("typed", [False, True])
def test_a_copy_of_a_cache_has_each_entry_under_its_own_arguments(maxsize, typed):
    @functools.lru_cache(maxsize, typed)
    def cached(*arguments, **keywords):
        return []

    calls = [((1,), {}), ((), {"a": 1, "b": (2,)}), (((1, 2), 3.0), {"a": None})]
    for number, (arguments, keywords) in enumerate(calls):
        cached(*arguments, **keywords).append(number)
    with Snapshot(cached).opened() as first, Snapshot(first).opened() as copy:
        found = [copy(*arguments, **keywords) for arguments, keywords in calls]
        assert found == [[0], [1], [2]]
        assert found[0] is not cached(1)
        assert copy("new") == []


def test_copies_of_views_keep_their_values_kinds_and_flags():
    base = np.arange(24.0).reshape(4, 6)
    views = [base.T[::-2, 1:], np.broadcast_to(base[1], (3, 6)), base.view(np.int32)[:, 1::2]]
    views += [np.ma.masked_greater(base, 9, copy=False), torch.from_numpy(base).T[1:]]
    with Snapshot((base, views)).opened() as (own_base, own_views):
        for array in (base, own_base):
            array[1] = -7.1
        own_base[2] = 0.3
        assert base[2, 0] == 12
        base[2] = 0.3
    assert [view.tolist() for view in own_views] == [view.tolist() for view in views]
    assert list(map(type, own_views)) == list(map(type, views))
    assert not own_views[1].flags.writeable


def test_copies_of_views_of_objects_hold_the_copies_of_those_objects():
    base = np.empty((2, 3), object)
    base[...] = [[0, "a", None], [1.5, 2, 3]]
    base[0, 0] = holder = [np.arange(3)]
    holder.append(base.T[::-1])  # The array holds its own view.
    records = np.array([(1.0, "x"), (2.0, "y")], [("size", float), ("name", object)])
    value = holder, base, np.broadcast_to(base[1], (2, 3)), records["size"], records["name"]
    with Snapshot(value).opened() as (own_holder, own_base, repeated, sizes, names):
        own_base[1, 2] = "new"
    assert own_base[0, 0] is own_holder is not holder
    assert own_holder[1][:2].tolist() == [[None, "new"], ["a", 2]]
    assert repeated.tolist() == [[1.5, 2, "new"]] * 2
    assert not repeated.flags.writeable
    assert base[1, 2] == 3
    assert (sizes.tolist(), names.tolist()) == ([1.0, 2.0], ["x", "y"])


def test_a_change_to_a_tables_copy_spreads_as_it_does_from_the_table():
    def changed(table, renamed, column):
        renamed.loc[0, "SIZE"] = 9.0
        renamed.loc[0, "NAME"] = "new"
        column.iloc[1] = 7.0
        return [part.to_numpy().tolist() for part in (table, renamed, column)]

    table = pd.DataFrame({"size": [1.0, 2.0], "name": pd.Series(["x", 1], dtype=object)})
    tables = table, table.rename(columns=str.upper), table["size"]
    with Snapshot(tables).opened() as copies:
        assert changed(*copies) == changed(*tables)


@pytest.mark.parametrize("kind", [dict, OrderedDict])
def test_copies_of_a_dicts_views_follow_its_copy(kind):
    table = kind(a=1)
    with Snapshot((table.keys(), table.values(), table.items(), table)).opened() as (*views, own):
        own["b"] = 2
    assert list(map(list, views)) == [["a", "b"], [1, 2], [("a", 1), ("b", 2)]]
    assert table == {"a": 1}


def test_a_class_that_says_how_to_pickle_it_is_copied_so(monkeypatch):
    class Registered:
        pass

    class Restoring:
        def __setstate__(self, state):
            self.name = state["name"] + " again"

    class Slotted:
        __slots__ = ("__dict__", "name")

    monkeypatch.setitem(copyreg.dispatch_table, Registered, lambda _: (str, ("as registered",)))
    objects = Registered(), Restoring(), Slotted()
    for own in objects:
        own.name = "mine"
    with Snapshot(objects).opened() as (registered, restoring, slotted):
        assert (registered, restoring.name, slotted.name) == ("as registered", "mine again", "mine")


def in_a_library(limit):
    """No copy can reach this counter. It changes the agent's actions after `limit` calls."""

    def act(_seen):
        name = f"AEGIS_TEST_CALLS_{limit}"
        os.environ[name] = calls = str(int(os.environ.get(name, "0")) + 1)
        return np.full(8, 1.0 if int(calls) <= limit else -1.0)

    return Agent(act)


@pytest.mark.parametrize(
    ("limit", "jobs"), [(8, 1), (50, 1), (36, 2)], ids=["at once", "late", "only in a worker"]
)
def test_state_that_no_copy_reaches_gets_a_warning_and_a_mark(workdir, monkeypatch, limit, jobs):
    monkeypatch.setenv(f"AEGIS_TEST_CALLS_{limit}", "0")
    with pytest.warns(UserWarning, match="mine gave another result when its first episode"):
        evaluate({"mine": in_a_library(limit)}, scenario=BUSY, seeds=30, jobs=jobs, out="out")
    assert pd.read_csv("out/tables/return.csv")["marks"].tolist() == ["does not repeat"]


def test_the_mark_stays_when_the_same_run_goes_on(workdir, monkeypatch, no_report):
    monkeypatch.setenv("AEGIS_TEST_CALLS_50", "0")
    with pytest.warns(UserWarning, match="gave another result"):
        first = returns(in_a_library(50), out="out")
    monkeypatch.setenv("AEGIS_TEST_CALLS_50", "0")
    assert returns(in_a_library(50), out="out") == first
    assert labels_in(workdir / "out") == ["does not repeat"]


@pytest.mark.filterwarnings("ignore::aegis_gym.model.parts.SlowPartWarning")
def test_a_reward_and_a_measure_that_do_not_repeat_are_named(monkeypatch):
    monkeypatch.setattr(np, "calls_so_far", [], raising=False)

    def calls():
        np.calls_so_far.append(1)
        return len(np.calls_so_far)

    with pytest.warns(UserWarning, match="The measure calls gave another value"):
        returns("aegis", measures={"calls": lambda _tasks: calls()})
    scenario = BUSY | {"reward": {"function": lambda task: task.on_time * (calls() < 3000)}}
    with pytest.warns(UserWarning, match="aegis gave another result"):
        evaluate(["aegis"], scenario=scenario, seeds=30)


def test_two_agents_import_their_own_helpers_of_one_name_as_they_run(workdir):
    for folder, entry in (("yes", 1), ("no", -1)):
        (workdir / folder).mkdir()
        (workdir / folder / "late_helper.py").write_text(f"ACTION = [{entry}] * 8")
        (workdir / folder / "agent.py").write_text(
            "def act(seen):\n    import late_helper\n    return late_helper.ACTION\n"
            "make = lambda env: act"
        )
    found = evaluate(["yes/agent.py:make", "no/agent.py:make"], scenario=BUSY, seeds=1)["return"]
    assert found.tolist() == [metrics_of(make(**BUSY), lambda _: [1] * 8)["return"], 0]


def in_second_half(slot):
    return np.full(8, 1.0 if slot >= 6 else -1.0)


def with_hidden(seen, hidden=None):
    hidden = np.zeros(1) if hidden is None else hidden + 1
    return in_second_half(hidden[0]), hidden


def with_integer(seen, state=None):
    return in_second_half(state or 0), (state or 0) + 1


def with_first_value(seen, memory=0):
    return in_second_half(memory), memory + 1


class WithCarry:
    def predict(self, seen, carry, **_keywords):
        return with_integer(seen, carry)


def test_an_empty_second_value_is_no_memory():
    assert returns(Agent(lambda _: (np.ones(8), {}))) == returns(Agent(lambda _: np.ones(8)))


@pytest.mark.parametrize("model", [with_hidden, with_integer, with_first_value, WithCarry()])
def test_a_memory_is_handed_back(model):
    expected = []
    for seed in range(SEEDS):
        actions = map(in_second_half, range(12))
        expected.append(metrics_of(make(**BUSY), lambda _, a=actions: next(a), seed)["return"])
    assert returns(Agent(model)) == expected != [0] * SEEDS


def test_two_numbers_are_an_action_only_where_an_action_has_two_entries():
    options = iter([22, 0] * 99)
    expected = metrics_of(make_tasks(**BUSY), lambda _: next(options))["return"]
    by_turns = Agent(
        lambda _, state=0: (22 * (state % 2 == 0), state + 1), env_id="AegisEdgeTasks-v0"
    )
    assert returns(by_turns)[0] == expected
    expected = metrics_of(make_tasks(actions="box", **BUSY), lambda _: (0.5, 0.5))["return"]
    pair = Agent(lambda _: (0.5, 0.5), env_id="AegisEdgeTasks-v0", actions="box")
    assert returns(pair)[0] == expected


@pytest.mark.parametrize("act", [lambda seen: (np.ones(8), 3), lambda seen, z=None: ([1] * 8, [0])])
def test_a_pair_that_cannot_be_handed_back_is_an_error(act):
    with pytest.raises(ValueError, match=r"mine: it returns an action and a second .*state=None"):
        returns(Agent(act))
