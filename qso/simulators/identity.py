"""What makes a simulator the same one as before: a digest for each named part of it.

A run directory keeps these, so that results of a changed simulator are never mixed in.
"""

import ast
import dis
import functools
import hashlib
import inspect
import itertools
import os
import random
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from qso.simulators.usercode import is_user_file, user_file

KEYS, TOO_LARGE = " (its keys)", " (as a whole)"
"""End the name of an entry that stands for a container's keys, or for one that is too large to take apart."""

NUMBERED = "the numbered "
"""Begins the name of a part that says what the numbers in x stand for.

If it changes, the stored results are those of other things, however alike the simulators are.
"""

_DEPTH = 12
_MOST_ENTRIES = 2500  # of one container; more are data or a cache, and not settings
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState, np.random.BitGenerator)


def identify(function: Any) -> dict[str, str]:
    """The code of a callable and of the user's functions that it calls, and the values that they read."""
    walker = _Walker()
    walker.parts["the function"] = walker.digest(function, "", 0)
    if walker.saw_code:  # byte code differs between versions, and this names the cause
        walker.parts["the version of Python"] = "{}.{}".format(*sys.version_info)
    return walker.parts


def identify_entries(function: Any) -> dict[str, str]:
    """A digest for each entry of the containers among those values, which the simulator may write to."""
    walker, digests = _Walker(), dict[str, str]()
    walker.digest(function, "", 0)
    for part, value in walker.values:
        for name, entry in itertools.islice(_entries(part, value, 0, set()), 10 * _MOST_ENTRIES):
            if name != part:
                digests[name] = _hash(digests.get(name, ""), digest(entry))
    return digests


def holds_generator(function: Any) -> bool:
    """Whether it reads a random number generator that was made outside it."""
    walker = _Walker()
    walker.digest(function, "", 0)
    copied = (value for value in walker.objects if not isinstance(value, random.SystemRandom))
    return any(isinstance(value, _GENERATORS) for value in copied)


def _entries(name: str, value: Any, depth: int, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """The leaves by their paths, and the keys of each container."""
    inner = _inside(value) if depth < _DEPTH and id(value) not in seen else None
    if inner is None or len(inner) > _MOST_ENTRIES:
        yield name + TOO_LARGE * (inner is not None), value
        return
    yield name + KEYS, sorted(inner)
    for key, entry in inner.items():
        yield from _entries(name + key, entry, depth + 1, seen | {id(value)})


def _inside(value: Any) -> dict[str, Any] | None:
    if value is None or np.isscalar(value) or callable(value) or isinstance(value, ModuleType | os.PathLike):
        return None
    if isinstance(value, Mapping) or hasattr(type(value), "iloc"):
        pairs = itertools.islice(value.items(), _MOST_ENTRIES + 1)
        return {f"[{key!r}]" if isinstance(key, str | int) else f"[{digest(key)}]": v for key, v in pairs}
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {f"[{key!r}]": value[key] for key in value.dtype.names}
    if isinstance(value, list | tuple | np.ndarray):
        entries = value.flat if isinstance(value, np.ndarray) else value
        return {f"[{i}]": entry for i, entry in enumerate(itertools.islice(entries, _MOST_ENTRIES + 1))}
    with suppress(Exception):  # locks, files and the like have no state to compare
        if isinstance(state := getattr(value, "__dict__", None) or value.__getstate__(), dict | tuple):
            fields = state if isinstance(state, dict) else state[1]  # that of a class with slots
            return {f".{key}": entry for key, entry in fields.items()}
    return None


def identify_source(file: Path) -> dict[str, str]:
    """A Python file, and those beside it that it imports. Comments, docstrings and layout do not count."""
    parts: dict[str, str] = {}
    todo = [file]
    while todo:
        source = todo.pop()
        if (name := str(source.relative_to(file.parent))) in parts:
            continue
        try:
            tree = ast.parse(source.read_bytes())
        except (SyntaxError, ValueError):
            parts[name] = digest_file(source)
            continue
        parts[name] = _hash(*_syntax(tree))
        for module in _imported(tree):
            todo += [*file.parent.glob(f"{module}.py"), *file.parent.glob(f"{module}/**/*.py")]
    return parts


def digest(value: Any) -> str:
    """Of plain data."""
    return _Walker().digest(value, None, 0)


def digest_objects(value: Any) -> str:
    """With the fields of any of the user's objects in it."""
    walker = _Walker()
    return _hash(walker.digest(value, None, 0), *walker.parts.values())


def digest_file(file: Path) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()[:16]


class _Walker:
    def __init__(self) -> None:
        self.parts: dict[str, str] = {}
        self.values: list[tuple[str, Any]] = []
        self.saw_code = False
        self._seen: dict[int, object] = {}

    @property
    def objects(self) -> Iterable[object]:
        return self._seen.values()

    def part(self, name: str, value: Any, depth: int) -> None:
        self.values.append((name, value))
        self.parts[name] = _hash(self.parts.get(name, ""), self.digest(value, None, depth + 1))

    def digest(self, value: Any, owner: str | None, depth: int) -> str:
        """With an `owner`, the value is the simulator itself, and its fields are parts of their own."""
        if value is None or isinstance(value, bool | int | float | complex | str | range | np.generic):
            return _hash(repr(value))
        if isinstance(value, bytes | bytearray):
            return _hash(bytes(value))
        if isinstance(value, os.PathLike):
            return _hash(os.fspath(value))
        if isinstance(value, np.ndarray) and value.dtype != object:
            return _hash(str(value.dtype), str(value.shape), value.tobytes())
        if isinstance(value, list | tuple) and depth < _DEPTH:
            return _hash(*(self.digest(item, None, depth + 1) for item in value))
        if isinstance(value, dict | set | frozenset) and depth < _DEPTH:
            items = value.items() if isinstance(value, dict) else value
            return _hash(*sorted(self.digest(item, None, depth + 1) for item in items))
        if depth >= _DEPTH or id(value) in self._seen:
            return _hash(type(value).__qualname__)
        self._seen[id(value)] = value
        return self._object(value, owner, depth)

    def _object(self, value: Any, owner: str | None, depth: int) -> str:
        if isinstance(value, FunctionType):
            return self._function(value, depth)
        if isinstance(value, functools.partial):
            for name, argument in value.keywords.items():
                self.part(f"the parameter {name}", argument, depth)
            return _hash(self.digest(value.func, owner, depth), self.digest(value.args, None, depth))
        if isinstance(value, MethodType):
            return _hash(value.__name__, self.digest(value.__self__, owner, depth))
        if isinstance(value, ModuleType):
            return _hash(value.__name__)
        if isinstance(value, type):
            for base in filter(_is_users, value.__mro__):
                for name, member in vars(base).items():
                    if not name.startswith(("__", "_abc_")) or name in ("__init__", "__call__"):
                        self.part(f"{base.__name__}.{name}", getattr(member, "fget", member), depth)
            return _hash(value.__qualname__)
        if wrapped := inspect.getattr_static(value, "__wrapped__", None):  # cached, compiled or static
            return self.digest(getattr(value, "__wrapped__", wrapped), owner, depth)
        kind = self.digest(type(value), None, depth)
        if (owner is not None or _is_users(type(value))) and getattr(value, "__dict__", None):
            for name, member in vars(value).items():
                self.part(f"{type(value).__name__}.{name}", member, depth)
            return kind
        with suppress(Exception):  # locks, files and the like have no state to compare
            reduced = value.__reduce_ex__(4)
            state = reduced if isinstance(reduced, str) else reduced[1:3]
            return _hash(kind, self.digest(state, None, depth))
        return _hash(kind, str(getattr(value, "__name__", "")))

    def _function(self, function: FunctionType, depth: int) -> str:
        code, title = function.__code__, function.__name__
        values: dict[str, Any] = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                values[name] = cell.cell_contents
        if _is_users(function):
            self.saw_code = True
            self.part(f"the code of {title}", _hash(*_code(code)), 0)
            self.part(f"the defaults of {title}", (function.__defaults__, function.__kwdefaults__), depth)
            names = sorted(set(_names(code)))
            values |= {name: function.__globals__[name] for name in names if name in function.__globals__}
            for module in filter(user_file, list(values.values())):
                values |= {f"{module.__name__}.{n}": vars(module)[n] for n in names if n in vars(module)}
            for name in set(names) - set(values):  # a module that is imported inside the function
                if (file := Path(code.co_filename).with_name(f"{name}.py")).is_file():
                    self.parts |= identify_source(file)
        for name, value in values.items():
            self.part(f"the value of {name}", value, depth)
        return _hash("" if _is_users(function) else f"{function.__module__}.{function.__qualname__}")


def _is_users(thing: FunctionType | type) -> bool:
    if isinstance(thing, FunctionType):
        file = thing.__code__.co_filename
        return not file.startswith("<frozen") and is_user_file(file)
    return thing.__module__ == "__main__" or user_file(sys.modules.get(thing.__module__)) is not None


def _code(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        argument = instruction.argval
        if isinstance(argument, CodeType):
            yield from _code(argument)
        else:
            yield instruction.opname + digest(argument)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _syntax(node: Any) -> Iterator[str]:
    """A tree's content, without the empty fields that come and go with versions of Python."""
    if isinstance(node, list):
        for item in node:
            yield from _syntax(item)
    elif not isinstance(node, ast.AST):
        yield repr(node)
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        yield type(node).__name__
        for name, value in ast.iter_fields(node):
            if value is not None and value != []:
                yield from (name, *_syntax(value), "end")


def _imported(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module.partition(".")[0]


def _hash(*pieces: str | bytes) -> str:
    hasher = hashlib.sha256()
    for piece in pieces:
        hasher.update((piece if isinstance(piece, bytes) else piece.encode(errors="replace")) + b"\0")
    return hasher.hexdigest()[:16]


def differences(before: Mapping[str, str], now: Mapping[str, str], ignored: set[str]) -> list[str]:
    return sorted(name for name in {*before, *now} - ignored if before.get(name) != now.get(name))
