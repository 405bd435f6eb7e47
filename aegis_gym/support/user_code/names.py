"""The names and the modules that a function's code mentions."""

import contextlib
import dis
import importlib.util
from collections.abc import Iterator
from types import CodeType


def code_objects(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_objects(constant)


def names_in(code: CodeType) -> list[str]:
    """The global names and the attributes that the code mentions."""
    return [name for part in code_objects(code) for name in part.co_names]


def imports_in(code: CodeType, package: str | None) -> Iterator[str]:
    """The full name of all that the code may import, with each package before its modules. For
    `from a import b`, that is also "a.b", which need not be a module."""
    for part in code_objects(code):
        steps = [one for one in dis.get_instructions(part) if one.opname != "EXTENDED_ARG"]
        for at in (at for at, step in enumerate(steps) if step.opname == "IMPORT_NAME"):
            level, members, name = (step.argval for step in steps[at - 2 : at + 1])
            with contextlib.suppress(ImportError):  # It is relative, but not in a package.
                path = importlib.util.resolve_name("." * level + name, package).split(".")
                yield from (".".join(path[: k + 1]) for k in range(len(path)))
                yield from (".".join([*path, member]) for member in members or ())
