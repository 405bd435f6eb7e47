"""Types of arguments that the commands share."""

from collections.abc import Sequence
from typing import Annotated, Any, TypeVar

import tyro

from aegis_agents.support.numbers import as_whole_number

Arguments = TypeVar("Arguments")


def _whole_number(words: list[str]) -> int:
    if not isinstance(number := as_whole_number(words[0]), int):
        raise ValueError(f"expected a whole number, such as 10000 or 1e4, got {words[0]!r}")
    return number


WholeNumber = Annotated[
    int,
    tyro.constructors.PrimitiveConstructorSpec(
        nargs=1,
        metavar="INT",
        instance_from_str=_whole_number,
        is_instance=lambda value: isinstance(value, int),
        str_from_instance=lambda value: [str(value)],
    ),
]
Words = tyro.conf.UseAppendAction[tuple[tuple[str, ...], ...]]
"""A flag that may be given several times, each with several words."""


def parse(arguments: type[Arguments], argv: Sequence[str] | None) -> Arguments:
    return tyro.cli(arguments, args=argv, config=(tyro.conf.FlagCreatePairsOff,))


def flat(given: Any) -> list[str]:
    """The words of a `Words` flag."""
    return [word for some in given for word in some]


def assignments(flag: str, form: str, given: Any) -> dict[str, str]:
    """The words of a `Words` flag that each have the form NAME=VALUE."""
    found: dict[str, str] = {}
    for word in flat(given):
        name, equals, value = word.partition("=")
        if not equals or name in found:
            raise ValueError(f"{flag} takes each name once, as {form}; got {word!r}")
        found[name] = value
    return found
