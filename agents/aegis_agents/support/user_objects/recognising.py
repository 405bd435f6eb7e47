"""Recognise a user's objects by their code, their values and all that they reach."""

import enum
from typing import Any, NamedTuple

from aegis_agents.support.user_objects.portable import PortableWalk
from aegis_agents.support.user_objects.walking import Walk


class DigestKind(enum.Enum):
    PORTABLE = enum.auto()
    """For a digest that is stored. It reads the source files."""
    BYTECODE = enum.auto()
    """For one that is compared with a worker's, which may lack those files. The stored formats of
    version 5 have such digests too."""
    ALL_DIGITS = enum.auto()
    """The same without rounding, as the stored formats of version 4 have it."""

    @classmethod
    def of_format(cls, version: int) -> "DigestKind":
        return cls.PORTABLE if version >= 6 else cls.BYTECODE if version == 5 else cls.ALL_DIGITS


class Fingerprint(NamedTuple):
    digest: str
    doubts: list[str]
    """What may have changed although the digest has not. Each ends the sentence "It ..."."""


def fingerprint(value: Any, kind: DigestKind = DigestKind.PORTABLE) -> Fingerprint:
    """Its digest changes if anything of the user's that `value` reaches is changed."""
    walk = PortableWalk() if kind is DigestKind.PORTABLE else Walk(kind is DigestKind.ALL_DIGITS)
    try:
        return Fingerprint(walk.whole(value), list(dict.fromkeys(walk.doubts)))
    except RecursionError:
        return Fingerprint("", ["is nested too deeply to be read"])
    except Exception as error:  # A library's objects can raise anything when they are read.
        return Fingerprint("", [f"holds something that cannot be read ({type(error).__name__})"])
