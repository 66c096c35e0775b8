"""A traced function as plain data, which can be compared, sent to another process and run again.

A jaxpr will not do for that. It shares its arrays with the user's code, it traces custom derivative
rules only when they are first needed, and it cannot be pickled. Running a tape binds the same
primitives as the function did, so JAX's transformations see no difference.
"""

import hashlib
import itertools
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cache, cached_property
from types import FunctionType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive

from sweeps.backend.jaxprs import bind, interpret

RULE_DEPTH = 4
"""Orders of derivative that follow a custom rule: one more than a Lyapunov coefficient takes.

A rule usually calls its own function, so there has to be an end. Beyond it, JAX differentiates the
function's body.
"""

# JAX keys its caches of traces by this. With a new value, a helper under `jax.jit` or in a
# `lax.cond` is run again, and reads today's globals.
_recording = jax.make_user_context()
_recording_numbers = itertools.count()


def digest_of(*parts: object) -> str:
    """A hash of values that `repr` spells out in full."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


class InputType(NamedTuple):
    """The shape and type of a tape's input."""

    shape: tuple[int, ...]
    dtype: np.dtype
    weak_type: bool = False

    def struct(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype, weak_type=self.weak_type)


class Constant(NamedTuple):
    """A private copy of a number or an array."""

    value: Any
    digest: str


TapeOperand = int | Constant
"""A constant, or the number of a value: the inputs come first, then each step's results."""


class TapeStep(NamedTuple):
    """One operation with its operands."""

    operation: "_Primitive | _Call | _CustomRule"
    operands: tuple[TapeOperand, ...]
    results: int  # how many values it makes


@dataclass(frozen=True, eq=False)
class Tape:
    """A function from arrays to a list of arrays, as a sequence of steps."""

    inputs: tuple[InputType, ...]
    steps: tuple[TapeStep, ...]
    outputs: tuple[TapeOperand, ...]
    doubt: str = ""  # names a part that the digest cannot see into, such as a callback

    def __call__(self, *args: Any) -> list[Any]:
        return self._run(args, lambda x: x.value, lambda step, given: step.operation(*given))

    def _run(self, inputs: Sequence[Any], constant: Callable, apply: Callable) -> list[Any]:
        """The outputs, where `constant(x)` gives a value and `apply(step, operands)` a step's."""
        values = list(inputs)

        def read(operands: Sequence[TapeOperand]) -> list[Any]:
            return [values[x] if isinstance(x, int) else constant(x) for x in operands]

        for step in self.steps:
            values += apply(step, read(step.operands))
        return read(self.outputs)

    @cached_property
    def digest(self) -> str:
        """A hash of the computation, in which names, order and unused values do not count."""
        effects: list[str] = []
        inputs = [digest_of(i, x.shape, str(x.dtype)) for i, x in enumerate(self.inputs)]
        return digest_of(self._digests(inputs, effects), effects)

    def _digests(self, inputs: Sequence[str], effects: list[str]) -> list[str]:
        def apply(step: TapeStep, given: list[str]) -> list[str]:
            if isinstance(step.operation, _Call):
                return step.operation.body._digests(given, effects)
            applied = digest_of(step.operation.digest, given)
            if not step.results:  # so it is there for its effect
                effects.append(applied)
            return [f"{applied}.{i}" for i in range(step.results)]

        return self._run(inputs, lambda x: x.digest, apply)

    @property
    def holds_tracer(self) -> bool:
        """Whether the function closes over a value that an outer JAX transformation is tracing.

        JAX passes such a value to every nested call as an argument, so it shows at this level.
        """
        operands = (*self.outputs, *(x for step in self.steps for x in step.operands))
        constants = (x.value for x in operands if isinstance(x, Constant))
        return any(isinstance(value, jax.core.Tracer) for value in constants)

    @cached_property
    def sources(self) -> list[frozenset[int]]:
        """For each output, the inputs that it may depend on."""

        def apply(step: TapeStep, given: list[frozenset[int]]) -> list[frozenset[int]]:
            inner: Sequence[Any] = [range(len(given))] * step.results
            if isinstance(step.operation, _Call):
                inner = step.operation.body.sources
            return [frozenset().union(*(given[i] for i in used)) for used in inner]

        inputs = [frozenset([i]) for i in range(len(self.inputs))]
        return self._run(inputs, lambda _: frozenset(), apply)


def record(function: Callable[..., Sequence[Any]], inputs: Sequence[InputType]) -> Tape:
    """Trace a function into a tape, with the values that its globals have now."""
    with _recording(next(_recording_numbers)):
        return _Recorder().trace(function, inputs, RULE_DEPTH)


class _BuiltOnDemand:
    """An operation whose callable is `_built` from its fields, and is left out of a pickle."""

    def __call__(self, *args: Any) -> Sequence[Any]:
        return self._built(*args)  # type: ignore[attr-defined]

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_built"}


class _Nested(NamedTuple):
    """A jaxpr among a primitive's parameters, such as the body of a loop."""

    tape: Tape
    closed: bool

    def jaxpr(self) -> ClosedJaxpr | Jaxpr:
        made = jax.make_jaxpr(lambda *x: self.tape(*x))(*(x.struct() for x in self.tape.inputs))
        return made if self.closed else made.jaxpr


@dataclass(frozen=True, eq=False)
class _Primitive(_BuiltOnDemand):
    primitive: Primitive | tuple[str, str]  # one of JAX's is kept as its module and name
    params: Mapping[str, Any]
    digest: str

    @cached_property
    def _built(self) -> Callable[..., list[Any]]:
        primitive = self.primitive
        if isinstance(primitive, tuple):
            primitive = getattr(__import__(primitive[0], fromlist=["_"]), primitive[1])
        assert isinstance(primitive, Primitive)
        params = _replace_within(self.params, _Nested, _Nested.jaxpr)
        return lambda *args: bind(primitive, params, args)


@dataclass(frozen=True, eq=False)
class _Call(_BuiltOnDemand):
    """A function under `jax.jit`."""

    name: str
    body: Tape

    @cached_property
    def _built(self) -> Callable[..., list[Any]]:
        def call(*args: Any) -> list[Any]:
            return self.body(*args)

        call.__name__ = self.name
        return jax.jit(call)


@dataclass(frozen=True, eq=False)
class _CustomRule(_BuiltOnDemand):
    """A function under `jax.custom_jvp`, or if `reverse` under `jax.custom_vjp`."""

    body: Tape
    rule: Tape  # takes the arguments, then either their tangents or the cotangents
    differentiable: tuple[int, ...]  # the arguments that have derivatives
    reverse: bool

    @property
    def digest(self) -> str:
        return digest_of(self.body.digest, self.rule.digest, self.differentiable, self.reverse)

    @cached_property
    def _built(self) -> Callable[..., list[Any]]:
        def call(*args: Any) -> list[Any]:
            return self.body(*args)

        def push(args: Sequence[Any], tangents: Sequence[Any]) -> tuple[list[Any], list[Any]]:
            both = self.rule(*args, *(tangents[i] for i in self.differentiable))
            return both[: len(both) // 2], both[len(both) // 2 :]

        def pull(args: Sequence[Any], cotangents: Sequence[Any]) -> tuple[Any, ...]:
            pulled = dict(zip(self.differentiable, self.rule(*args, *cotangents), strict=True))
            return tuple(pulled.get(i) for i in range(len(args)))

        if self.reverse:
            backward = jax.custom_vjp(call)
            backward.defvjp(lambda *args: (call(*args), args), pull)
            return backward
        forward = jax.custom_jvp(call)
        forward.defjvp(push)
        return forward


class _Recorder:
    """Turns jaxprs into tapes. Once it meets a part that no digest covers, all its tapes say so."""

    def __init__(self) -> None:
        self._doubt = ""
        self._calls: dict[tuple[ClosedJaxpr, int], _Call] = {}

    def trace(self, function: Callable[..., Any], inputs: Sequence[InputType], depth: int) -> Tape:
        return self._tape(jax.make_jaxpr(function)(*(x.struct() for x in inputs)), depth)

    def _tape(self, traced: ClosedJaxpr | Jaxpr, depth: int) -> Tape:
        types = _input_types((traced.jaxpr if isinstance(traced, ClosedJaxpr) else traced).invars)
        numbers, steps = itertools.count(), []

        def add_step(equation: JaxprEqn, operands: list[TapeOperand]) -> list[TapeOperand]:
            operation, results = self._operation(equation, depth), len(equation.outvars)
            steps.append(TapeStep(operation, tuple(operands), results))
            return [next(numbers) for _ in range(results)]

        inputs: list[TapeOperand] = [next(numbers) for _ in types]
        outputs = interpret(traced, inputs, self._constant, add_step, inline=lambda call: False)
        return Tape(types, tuple(steps), tuple(outputs), self._doubt)

    def _constant(self, value: Any, aval: Any) -> Constant:
        if isinstance(value, jax.core.Tracer) or not isinstance(aval, jax.core.ShapedArray):
            self._doubt = "a value that JAX is transforming"
            return Constant(value, "")
        if jnp.issubdtype(aval.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                array = np.asarray(jax.random.key_data(value))
        else:
            value = array = np.array(value, aval.dtype, order="C")
            if aval.weak_type and not array.ndim and jnp.result_type(array.item()) == aval.dtype:
                value = array.item()
        content = hashlib.sha256(array.tobytes()).hexdigest()
        return Constant(value, digest_of(aval.shape, str(aval.dtype), content))

    def _operation(self, equation: JaxprEqn, depth: int) -> _Primitive | _Call | _CustomRule:
        primitive, params = equation.primitive, equation.params
        path = _import_path(primitive)
        if primitive.name == "jit":
            key = params["jaxpr"], depth
            if key not in self._calls:
                self._calls[key] = _Call(params["name"], self._tape(*key))
            return self._calls[key]
        if primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            body = self._tape(params["call_jaxpr"], depth)
            try:
                return self._with_rule(equation, body, depth) if depth else _Call("body", body)
            except Exception:  # in the user's rule, which may never be needed
                self._doubt = "a custom derivative that cannot be traced"
                return _Primitive(primitive, params, body.digest)
        if path is None or "callback" in primitive.name:
            self._doubt = primitive.name
            return _Primitive(primitive, params, primitive.name)

        def nested(jaxpr: ClosedJaxpr | Jaxpr) -> _Nested:
            return _Nested(self._tape(jaxpr, depth), isinstance(jaxpr, ClosedJaxpr))

        params = _replace_within(params, ClosedJaxpr | Jaxpr, nested)
        # Later versions of JAX add parameters, which are None unless they are used.
        described = [
            (key, self._described(value, primitive.name))
            for key, value in sorted(params.items())
            if value is not None and "sharding" not in key
        ]
        return _Primitive(path, params, digest_of(primitive.name, described))

    def _with_rule(self, equation: JaxprEqn, body: Tape, depth: int) -> _CustomRule:
        """Record a function together with its custom derivative, which is traced now."""
        types, reverse = _input_types(equation.invars), equation.primitive.name == "custom_vjp_call"
        free = range(equation.params["num_consts"], len(types))
        differentiable = tuple(i for i in free if jnp.issubdtype(types[i].dtype, jnp.inexact))

        def rule(*values: Any) -> Sequence[Any]:
            args, seeds = values[: len(types)], list(values[len(types) :])

            def call(*varied: Any) -> list[Any]:
                arguments = dict(enumerate(args)) | dict(zip(differentiable, varied, strict=True))
                return bind(equation.primitive, equation.params, list(arguments.values()))

            primals = [args[i] for i in differentiable]
            if reverse:
                return jax.vjp(call, *primals)[1](seeds)
            return jax.tree.leaves(jax.jvp(call, primals, seeds))

        seeds = _input_types(equation.outvars) if reverse else [types[i] for i in differentiable]
        derivative = self.trace(rule, [*types, *seeds], depth - 1)
        return _CustomRule(body, derivative, differentiable, reverse)

    def _described(self, value: object, primitive: str) -> object:
        """A parameter in a form whose `repr` is the same in every process."""
        if isinstance(value, _Nested):
            return value.tape.digest
        if isinstance(value, tuple | list):
            return [self._described(entry, primitive) for entry in value]
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, int | float | str | bytes):
            return value
        if isinstance(value, np.dtype | Enum):
            return str(value)
        if isinstance(value, FunctionType):
            if _is_jax(value.__module__) and value.__closure__ is None:
                return value.__qualname__
        elif _is_jax(type(value).__module__) and " at 0x" not in repr(value):
            return repr(value)
        self._doubt = primitive
        return None


def _input_types(atoms: Sequence[Any]) -> tuple[InputType, ...]:
    return tuple(InputType(x.aval.shape, x.aval.dtype, x.aval.weak_type) for x in atoms)


def _replace_within(params: Mapping[str, Any], kind: Any, change: Callable) -> dict[str, Any]:
    """Apply `change` to each instance of `kind` in the parameters, through nested tuples."""

    def replaced(value: Any) -> Any:
        if isinstance(value, kind):
            return change(value)
        if not isinstance(value, tuple):
            return value
        entries = [replaced(entry) for entry in value]
        if all(new is old for new, old in zip(entries, value, strict=True)):
            return value
        return tuple(entries) if type(value) is tuple else type(value)(*entries)

    return {key: replaced(value) for key, value in params.items()}


def _is_jax(module: str) -> bool:
    return module.partition(".")[0] in ("jax", "jaxlib")


@cache
def _import_path(primitive: Primitive) -> tuple[str, str] | None:
    """The module and the name under which JAX keeps a primitive, if it is one of JAX's."""
    for module in ["jax.lax", *filter(_is_jax, list(sys.modules))]:
        for name, value in list(getattr(sys.modules[module], "__dict__", {}).items()):
            if value is primitive:
                return module, name
    return None
