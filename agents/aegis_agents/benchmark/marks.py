"""A mark tells the reader of a report that a row is not in the same contest as the others."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Mark:
    label: str
    """A few words, for a CSV file."""
    text: str
    """The rest of a sentence that starts with the policy's name."""
    outside_bound: bool = False
    """Whether the bound does not hold for it."""


CONTINUOUS_SHARES = Mark(
    "continuous shares", "takes continuous shares and not the levels", outside_bound=True
)
SEES_OUTCOMES = Mark(
    "sees outcomes",
    "sees outcomes of the slot that it is still deciding, which reveal the true channel or load",
    outside_bound=True,
)
POOLS = Mark(
    "pools users",
    "changes a user's action when only other users' observations change, so it does not decide "
    "alone",
)
DOES_NOT_REPEAT = Mark(
    "does not repeat",
    "gave another result when its first episode was played again after its last one, so its "
    "episodes depend on earlier ones, or on random numbers that we cannot seed",
)
CONSULTS_ANOTHER = Mark(
    "other environment",
    "consults an environment other than the one that it is evaluated in, so what it reads there, "
    "such as action masks, is not about this episode",
)
ACTIONS_DO_NOT_REPEAT = "does not repeat its actions on one seed"
"""A reason for either of the next two marks."""


def may_see_outcomes(reason: str) -> Mark:
    return Mark(
        "may see outcomes",
        f"{reason}, so we cannot check that its wrappers hide the outcomes of the slot that it is "
        "deciding",
        outside_bound=True,
    )


def may_pool(reason: str) -> Mark:
    return Mark("may pool users", f"{reason}, so we cannot check that each user decides alone")


def missing_runs(finished: int, planned: int) -> Mark:
    return Mark(
        "missing runs",
        f"pools as few as {finished} of its {planned} runs in a setting, since the others finished "
        "no episode there",
    )


def own_section(section: str, changes: str) -> Mark:
    """An optimistic estimate spends less budget, and so does a milder risk or a larger refill."""
    return Mark(f"own {section}", f"has its own {section} ({changes})", outside_bound=True)


def unknown_setup(difference: str) -> Mark:
    return Mark("unknown setup", f"{difference}, so it may score otherwise in its own loop")
