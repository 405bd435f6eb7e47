"""Show each policy's marks beside its name, with a footnote that says what they mean."""

from collections.abc import Iterable
from dataclasses import replace

from aegis_agents.benchmark.results.folder import Results
from aegis_agents.report.wording.formats import Table
from aegis_gym.systems.readings import MODELLED_BACKLOG, MODELLED_ENERGY


def _symbol(results: Results, policy: str) -> str:
    marked = [name for name in results.policies if results.marks(name)]
    return f"[{marked.index(policy) + 1}]"


def marked_name(results: Results, policy: str, shown: str | None = None) -> str:
    """As in "mine [1]". `shown` is a shortened name."""
    name = shown or policy
    return f"{name} {_symbol(results, policy)}" if results.marks(policy) else name


def sentences_on_marks(results: Results, policy: str) -> list[str]:
    marks = results.marks(policy)
    sentences = [f"{policy} {mark.text}." for mark in marks]
    if any(mark.outside_bound for mark in marks):
        sentences.append("The bound does not hold for it.")
    return sentences


def footnotes(results: Results, policies: Iterable[str]) -> list[str]:
    return [
        " ".join([_symbol(results, policy), *sentences_on_marks(results, policy)])
        for policy in dict.fromkeys(policies)
        if results.marks(policy)
    ]


def group_of(results: Results, policy: str) -> str:
    """The group in which a table shows this policy, as a key of `GROUP_NAMES`."""
    budget = results.budget(policy)
    return f"{budget}, alone" if results.decides_alone(policy) else budget


def _with_groups(results: Results, table: Table) -> Table:
    if "Budget" not in table.shown or not any(map(results.decides_alone, table.shown["Policy"])):
        return table
    groups = [group_of(results, name) for name in table.shown["Policy"]]
    decides_alone = list(map(results.decides_alone, table.data["policy"]))
    return replace(
        table,
        shown=table.shown.assign(Budget=groups),
        data=table.data.assign(decides_alone=decides_alone),
        caption=f"{table.caption} Alone: each user decides from its own observation.",
    )


def with_origin(results: Results, table: Table) -> Table:
    """A table may be copied into a paper by itself. So it says if it was not simulated, and which
    of its columns were modelled all the same."""
    if not results.run["system"]:
        return table
    remarks = results.system_remarks
    modelled = [
        remarks[topic]
        for topic, word in ((MODELLED_ENERGY, "energy"), (MODELLED_BACKLOG, "backlog"))
        if topic in remarks and any(word in column for column in table.data.columns)
    ]
    sentences = [table.caption, "The episodes ran on a real system.", *modelled]
    return replace(table, caption=" ".join(sentences))


def with_marks(results: Results, table: Table) -> Table:
    """The table with its rows marked. Its CSV file gains the columns `decides_alone` and `marks` if
    any row needs them."""
    table = _with_groups(results, table)
    if "Policy" not in table.shown or not (notes := footnotes(results, table.shown["Policy"])):
        return table
    names = [marked_name(results, policy) for policy in table.shown["Policy"]]
    labels = [
        "; ".join(mark.label for mark in results.marks(policy)) for policy in table.data["policy"]
    ]
    return replace(
        table,
        shown=table.shown.assign(Policy=names),
        data=table.data.assign(marks=labels),
        caption=" ".join([table.caption, *notes]),
    )
