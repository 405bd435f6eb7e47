"""Find the syntax tree of a function. Unlike its bytecode, that is the same in every Python.

A file may have been edited since it was imported. So we compile it again, and use its tree only if
that gives the very bytecode that the function runs.
"""

import ast
import linecache
import sys
import warnings
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from aegis_gym.support.user_code.names import code_objects

_Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
_WITHOUT_EFFECT = {"annotation", "returns", "type_comment", "type_ignores", "kind", "ctx"}


def _has_no_effect(node: Any, parent: ast.AST) -> bool:
    """A docstring, or the empty text that only some Pythons put into an f-string."""
    if isinstance(node, ast.Expr):
        return isinstance(node.value, ast.Constant)
    return isinstance(parent, ast.JoinedStr) and getattr(node, "value", None) == ""


def outline(node: Any) -> str:
    """The tree as text. It leaves out empty fields, since newer Pythons have more of them."""
    if isinstance(node, ast.Constant):
        return repr(node.value)
    if not isinstance(node, ast.AST):
        return repr(node)
    fields = []
    for name, value in sorted(ast.iter_fields(node)):
        if value is not None and name not in _WITHOUT_EFFECT:
            parts = value if isinstance(value, list) else [value]
            if texts := [outline(part) for part in parts if not _has_no_effect(part, node)]:
                fields.append(f"{name}=[{', '.join(texts)}]")
    return f"{type(node).__name__}({', '.join(fields)})"


def _bytecode(value: Any) -> Any:
    """Of a code object, or of one of its constants. Line numbers are left out."""
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if not isinstance(value, CodeType):
        return repr(value)
    names = value.co_name, value.co_names, value.co_varnames, value.co_freevars
    return value.co_code, value.co_exceptiontable, names, list(map(_bytecode, value.co_consts))


def _source_of(function: FunctionType) -> str | bytes | None:
    """We ask its module, since the code itself may name the file's place on another machine."""
    name = function.__code__.co_filename
    if not Path(name).is_file() and name in linecache.cache:  # A cell of a notebook.
        return "".join(linecache.getlines(name))
    module = sys.modules.get(function.__globals__.get("__name__", ""))
    file = getattr(module, "__file__", None)
    return Path(file).read_bytes() if file else None


@lru_cache(32)
def _compiled(source: str | bytes) -> tuple[list[_Definition], list[CodeType]]:
    """All its functions, as trees and as code. A notebook compiles each statement by itself, and
    that can give other bytecode."""
    flags = ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    with warnings.catch_warnings(action="ignore"):  # Importing it has given them already.
        tree = ast.parse(source)
        units = [tree, *(ast.Module([statement], []) for statement in tree.body)]
        codes = [compile(unit, "", "exec", flags, dont_inherit=True) for unit in units]
    definitions = [node for node in ast.walk(tree) if isinstance(node, _Definition)]
    return definitions, [part for code in codes for part in code_objects(code)]


def _is_inside(code: CodeType, definition: ast.Lambda) -> bool:
    """Whether all of the code comes from the body of this lambda."""
    body = definition.body
    for first_line, last_line, first_column, last_column in code.co_positions():
        if first_line and last_line and first_column is not None and last_column:
            starts_inside = (first_line, first_column) >= (body.lineno, body.col_offset)
            ends_inside = (last_line, last_column) <= (body.end_lineno, body.end_col_offset)
            if not (starts_inside and ends_inside):
                return False
    return True


def _definitions_of(code: CodeType, definitions: list[_Definition]) -> Iterator[_Definition]:
    """Those that the code may come from. One that holds another comes before it."""
    for node in definitions:
        start = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
        is_named_so = getattr(node, "name", "<lambda>") == code.co_name
        if start == code.co_firstlineno and is_named_so:
            yield node


def _definition_of(code: CodeType, definitions: list[_Definition]) -> _Definition | None:
    found = list(_definitions_of(code, definitions))
    if len(found) > 1:  # Several lambdas start on one line.
        if not any(position[3] for position in code.co_positions()):
            return None
        found = [node for node in found if isinstance(node, ast.Lambda) and _is_inside(code, node)]
    return found[-1] if found else None


def outline_of(function: FunctionType) -> str | None:
    """That of its parameters and its body, or None if its source is not there or has changed."""
    try:
        if (source := _source_of(function)) is None:
            return None
        definitions, codes = _compiled(source)
    except (OSError, SyntaxError, ValueError):
        return None
    own = function.__code__
    bytecode = _bytecode(own)
    twins = [code for code in codes if code.co_name == own.co_name and _bytecode(code) == bytecode]
    twins.sort(key=lambda code: code.co_firstlineno != own.co_firstlineno)
    if not twins or (node := _definition_of(twins[0], definitions)) is None:
        return None
    body: Any = node.body if isinstance(node.body, list) else [ast.Return(node.body)]
    return outline(node.args) + outline(ast.Module(body, []))
