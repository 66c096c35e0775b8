"""A hash of a model's source, which needs no JAX and is the same in every process.

A server looks models up by it, and a result without a `trace_hash` knows its model by nothing else.
So its value for a given model must not change. `snapshot.trace_hash` is the hash of what a model
computes.
"""

import dis
import hashlib
import sysconfig
from collections.abc import Iterator, Mapping
from dataclasses import fields
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from sweeps.model.definition import Model

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
# Later fields of `Model` are hashed only where they are set, which keeps stored hashes valid.
_ALWAYS_HASHED_FIELDS = 9
_MAX_WALK_DEPTH = 12  # of helpers that call helpers, and of containers within containers


def is_library(file: str) -> bool:
    """Whether a source file belongs to Python or to an installed package."""
    return file.startswith((*_LIBRARIES, "<frozen")) or "site-packages" in file


def fingerprint(model: Model, sources: Mapping[str, str] | None = None) -> str:
    """Hash the declaration, the code, and the helpers and values that the code refers to.

    Code in one of `sources` (text by path) counts by that text, and other code by its bytecode.
    """
    hasher = _Hasher(sources or {}, getattr(model.function, "__module__", None) or "")
    for text in hasher.sources.values():
        hasher.add_text(text)
    declared = {field.name: getattr(model, field.name) for field in fields(model)}
    optional = list(declared)[_ALWAYS_HASHED_FIELDS:]
    unused = {"labels", *(name for name in optional if declared[name] in (None, False, (), {}))}
    hasher.add({name: value for name, value in declared.items() if name not in unused}, 0)
    return hasher.digest.hexdigest()


class _Hasher:
    """A SHA-256 hash of Python values and of everything that they refer to."""

    def __init__(self, sources: Mapping[str, str], model_module: str) -> None:
        self.sources = sources
        self.model_module = model_module  # its code is hashed even if it is installed
        self.digest = hashlib.sha256()
        self.seen: dict[int, Any] = {}  # keeps each value alive, so that no id is reused

    def add_text(self, text: object) -> None:
        self.digest.update(f"{text}\0".encode(errors="replace"))

    def add(self, value: Any, depth: int) -> None:
        if value is None or isinstance(value, Number | str | bytes | range | slice):
            self.add_text(repr(value))
        elif isinstance(value, set | frozenset):
            self.add_text(sorted(repr(v) for v in value if isinstance(v, Number | str | tuple)))
        elif depth <= _MAX_WALK_DEPTH and id(value) not in self.seen:
            if not isinstance(value, tuple):
                self.seen[id(value)] = value
            for part in self.parts_of(value):
                self.add(part, depth + 1)

    def parts_of(self, value: Any) -> list[Any]:
        """The values that are hashed in place of a compound value."""
        if type(value).__module__.startswith("sweeps.formats.") and hasattr(value, "digest"):
            return [value.digest]  # the formulas of a model file, whatever runs them
        if isinstance(value, Mapping):
            return [len(value), *(part for item in value.items() for part in item)]
        if isinstance(value, list | tuple):
            return [len(value), *value]
        if isinstance(value, FunctionType):
            return self.parts_of_function(value)
        if isinstance(value, CodeType):
            return [value.co_code, value.co_names, *value.co_consts]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, ModuleType):
            return [value.__name__]
        if isinstance(value, type):
            members = {k: v for k, v in vars(value).items() if k == "__call__" or k[0] != "_"}
            return [value.__qualname__, members, *value.__bases__]
        if hasattr(value, "__array__"):
            try:
                array = np.asarray(value)
            except TypeError:  # a random key, or a value that JAX is tracing
                return [type(value).__name__]
            if array.dtype == object:
                return array.ravel().tolist()
            return [array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest()]
        if hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        return [type(value), getattr(value, "__name__", None), getattr(value, "__dict__", None)]

    def parts_of_function(self, function: FunctionType) -> list[Any]:
        """A library's function counts by its name, and a user's by its code and what that reads."""
        code = function.__code__
        is_users = code.co_filename in self.sources or function.__module__ == self.model_module
        if is_library(code.co_filename) and (not is_users or hasattr(function, "__wrapped__")):
            return [function.__qualname__, getattr(function, "__wrapped__", None)]
        return [
            function.__qualname__ if code.co_filename in self.sources else code,
            function.__defaults__,
            function.__kwdefaults__,
            *_values_read_by(function),
        ]


def _values_read_by(function: FunctionType) -> Iterator[Any]:
    """The globals and closure values that a function reads, but not counters that it writes."""
    scope = dict(function.__globals__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            scope[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    steps = list(_instructions(function.__code__))
    read, written = set(function.__code__.co_freevars), set()
    for step, following, after_that in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "LOAD_GLOBAL":
            read.add(step.argval)
        stored = step.opname in ("STORE_GLOBAL", "STORE_DEREF")
        copies_pair = after_that.opname == "COPY" and after_that.arg == 2
        increased = copies_pair and "LOAD" in following.opname
        if stored or increased or following.argval == "append":  # n += 1, n[0] += 1, n.append(t)
            written.add(step.argval)
    attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    for name in sorted((read - written) & scope.keys()):
        value = scope[name]
        yield value
        is_module = isinstance(value, ModuleType)
        if is_module and not is_library(vars(value).get("__file__") or "<frozen"):
            yield {key: vars(value)[key] for key in sorted(attributes & vars(value).keys())}


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
