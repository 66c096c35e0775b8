"""From a traced function to one lane's program: calls are inlined, and arrays taken apart."""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from sweeps.backend.compiler import arrays, indexing
from sweeps.backend.compiler.arrays import (
    Elements,
    constant,
    each,
    packed,
    shape_of,
    type_of,
    zeros,
)
from sweeps.backend.compiler.elementwise import Pair, rule
from sweeps.backend.compiler.indexing import Memory
from sweeps.backend.compiler.operations import FORTRAN_ARGUMENTS
from sweeps.backend.compiler.primitives import IN_MEMORY, LAPACK, SHARE
from sweeps.backend.compiler.values import (
    MOST_VALUES,
    WORD,
    Program,
    Scalar,
    TooLarge,
    Unsupported,
    Value,
    both,
    divide,
    emit,
    kind_of,
)
from sweeps.backend.jaxprs import called, scan_counts, unknown_parameter

Operand: TypeAlias = Elements | Memory

LARGEST_ARRAY = MOST_VALUES // 8
_FEW_PASSES = 16


def translate(program: Program, traced: Any, operands: Sequence[Operand]) -> list[Operand]:
    """Add a jaxpr, open or closed, to the program. Returns its results."""
    jaxpr = getattr(traced, "jaxpr", traced)
    known: dict[Any, Operand] = dict(zip(jaxpr.invars, operands, strict=True))
    known |= zip(jaxpr.constvars, map(constant, getattr(traced, "consts", ())), strict=True)

    def read(atom: Any) -> Operand:
        return (
            constant(np.asarray(atom.val, type_of(atom))) if type(atom) is Literal else known[atom]
        )

    for eqn in jaxpr.eqns:
        try:
            found = _equation(program, eqn, [read(atom) for atom in eqn.invars])
        except Unsupported as error:
            error.primitive = error.primitive or eqn.primitive.name
            raise
        if eqn.primitive.multiple_results:
            known.update(zip(eqn.outvars, found, strict=True))
        else:
            known[eqn.outvars[0]] = found
    return [read(atom) for atom in jaxpr.outvars]


def _equation(program: Program, eqn: JaxprEqn, args: list[Any]) -> Any:
    name = eqn.primitive.name
    if (inner := called(eqn)) is not None:
        results = translate(program, inner, args)
        return results if eqn.primitive.multiple_results else results[0]
    if not (name in CONTROL or name in indexing.RULES or name in arrays.RULES):
        if not args:
            raise Unsupported(name)
        rule(name, type_of(eqn.invars[0]))  # refuses one without a rule, whatever its parameters
    if eqn.primitive is not LAPACK and (parameter := unknown_parameter(eqn)):
        raise Unsupported(f"{name} with {parameter}")
    if name in CONTROL:
        return CONTROL[name](program, eqn, args)
    if name == "optimization_barrier":
        return args
    indexed = name in indexing.RULES
    if not (indexed and type(args[0]) is Memory and name not in ("gather", "dynamic_slice")):
        size = math.prod(shape_of(eqn.outvars[0])) if eqn.outvars else 0
        program.check(size if size <= LARGEST_ARRAY else MOST_VALUES)
    args[indexed:] = map(_elements, args[indexed:])
    if own := indexing.RULES.get(name) or arrays.RULES.get(name):
        return own(eqn, *args)
    # A zero that was written as a number is no structural one: `0 * x` may be meant to pass a NaN.
    written = name in ("mul", "div") and any(type(x) is Literal and x.val == 0 for x in eqn.invars)
    dtype = type_of(eqn.invars[0])
    return each(
        partial(emit, f"f{name}") if written and dtype.kind == "f" else rule(name, dtype), *args
    )


def _elements(x: Operand) -> Elements:
    if not isinstance(x, Memory):
        return x
    if math.prod(x.shape) > LARGEST_ARRAY:
        raise TooLarge(f"an array of over {LARGEST_ARRAY:,} numbers")
    return x.whole()


def _scalars(operands: Sequence[Operand]) -> list[Scalar]:
    """All their real numbers, but for what stays in memory."""
    elements = (x for own in operands if not isinstance(own, Memory) for x in own.flat)
    return [part for x in elements for part in ((x.real, x.imag) if type(x) is Pair else (x,))]


def _rebuilt(scalars: Sequence[Scalar], like: Sequence[Operand]) -> list[Operand]:
    """The inverse. Whatever is in memory may have been written since."""
    source = iter(scalars)

    def one(x: Operand) -> Operand:
        if isinstance(x, Memory):
            return Memory(x.buffer, x.buffer.version).renewed() if x.buffer.is_written else x
        own = [
            Pair(next(source), next(source)) if type(e) is Pair else next(source) for e in x.flat
        ]
        return packed(own, x.shape)

    return list(map(one, like))


def _repeat(
    program: Program,
    going: Callable[[list[Operand]], Scalar],
    step: Callable[[list[Operand]], list[Operand]],
    first: list[Operand],
    in_step: bool = False,
) -> list[Operand]:
    def body(scalars: list[Scalar]) -> tuple[Scalar, list[Scalar]]:
        new = step(_rebuilt(scalars, first))
        for before, after in zip(first, new, strict=True):
            if getattr(before, "buffer", None) is not getattr(after, "buffer", None):
                raise Unsupported("a loop replaces an array in memory")
        return going(new), _scalars(new)

    if (at_all := going(first)) is False:
        return first
    return _rebuilt(program.loop(at_all, body, _scalars(first), in_step), first)


def _carried(operands: Sequence[Operand]) -> list[Operand]:
    """Only what is written in place stays in memory when it is carried through a loop."""
    return [x if isinstance(x, Memory) and x.buffer.is_written else _elements(x) for x in operands]


def _while(program: Program, eqn: JaxprEqn, args: list[Operand]) -> list[Operand]:
    own, split = eqn.params, eqn.params["cond_nconsts"]
    fixed = split + own["body_nconsts"]
    return _repeat(
        program,
        lambda carry: _scalars(translate(program, own["cond_jaxpr"], args[:split] + carry))[0],
        lambda carry: translate(program, own["body_jaxpr"], args[split:fixed] + carry),
        _carried(args[fixed:]),
    )


def _scan(program: Program, eqn: JaxprEqn, args: list[Operand]) -> list[Operand]:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    fixed, count = scan_counts(eqn)
    given, carry, rows = args[:fixed], _carried(args[fixed : fixed + count]), args[fixed + count :]
    unrolled = _is_unrolled(eqn)
    stacks: list[Operand] = [
        indexing.reserved(program, shape_of(x))
        if type_of(x).kind == "f" and not unrolled
        else zeros(x)
        for x in eqn.outvars[count:]
    ]

    def step(state: list[Operand]) -> list[Operand]:
        done = _scalars(state[:1])[0]
        i = emit("isub", length - 1, done) if eqn.params["reverse"] else done
        own = [
            indexing.read(x, [i, *[0] * len(x.shape[1:])], [1, *x.shape[1:]])[0, ...] for x in rows
        ]
        found = translate(program, body, [*given, *state[1 : 1 + count], *own])
        written = [
            indexing.write(stack, [i, *[0] * len(x.shape)], _elements(x)[None], True, None)
            for stack, x in zip(state[1 + count :], found[count:], strict=True)
        ]
        return [packed([emit("iadd", done, 1)], ()), *found[:count], *written]

    state = [constant(0), *carry, *stacks]
    if not unrolled:
        return _repeat(
            program, lambda own: emit("ilt", _scalars(own[:1])[0], length), step, state, True
        )[1:]
    for _ in range(length):
        state = step(state)
    return state[1:]


def _is_unrolled(scan: JaxprEqn) -> bool:
    """If it asks for that, or its passes read their number, which makes their indices constant.

    Or if they are few and straight, and each has a row of its own.
    """
    body, (fixed, count) = scan.params["jaxpr"], scan_counts(scan)
    carried, length = body.jaxpr.invars[fixed : fixed + count], scan.params["length"]
    counters = {x for x in carried[:1] if not shape_of(x) and type_of(x).kind == "i"}
    reads = sum(type(x) is not Literal and x in counters for eqn in body.eqns for x in eqn.invars)
    straight = not any(eqn.primitive.name in ("cond", "while") for eqn in body.eqns)
    has_rows = len(scan.invars) > fixed + count
    asked = scan.params["unroll"] in (0, length)
    return asked or length <= 1 or reads > 1 or straight and has_rows and length <= _FEW_PASSES


def _cond(program: Program, eqn: JaxprEqn, args: list[Operand]) -> list[Operand]:
    branches, index = eqn.params["branches"], _elements(args[0]).item()
    if type(index) is not Value:
        return translate(program, branches[index], args[1:])
    like = list(map(zeros, eqn.outvars))

    def results(branch: Any) -> list[Scalar]:
        return _scalars(list(map(_elements, translate(program, branch, args[1:]))))

    found = _scalars(like)
    for i, branch in enumerate(branches):
        found = program.branch(emit("ieq", index, i), partial(results, branch), found)
    return _rebuilt(found, like)


def _platform(program: Program, eqn: JaxprEqn, args: list[Operand]) -> Elements:
    suits = (own is None or "cpu" in own for own in eqn.params["platforms"])
    return constant(list(suits).index(True))


def _share(program: Program, eqn: JaxprEqn, args: list[Operand]) -> Elements:
    flag = both(program.mask, _elements(args[0]).item())
    among = (program.here("count", "f", own) for own in (flag, program.mask))
    return packed([divide(*among)], ())


def _in_memory(program: Program, eqn: JaxprEqn, args: list[Operand]) -> Operand:
    x = _elements(args[0])
    return indexing.write(indexing.reserved(program, x.shape), [0] * x.ndim, x, True, None)


def _lapack(program: Program, eqn: JaxprEqn, args: list[Operand]) -> list[Operand]:
    """Every argument gets whole words. LAPACK reads the first bytes of an integer's."""
    given = [_scalars([_elements(x)]) for x in args]
    starts = np.cumsum([0, *(len(own) or eqn.params["room"] for own in given)]).tolist()
    address = program.reserve(starts[-1])
    for start, own in zip(starts, given, strict=False):
        for i, x in enumerate(own, start):
            program.here(f"{kind_of(x)}store", "", address, WORD * i, x, program.mask)
    table = program.table((WORD * np.resize(starts, FORTRAN_ARGUMENTS)).tolist())
    program.here("fortran", "", address, _routine(eqn.params["routine"]), table, program.mask)
    found = [
        program.here(f"{kind_of(x)}load", kind_of(x), address, WORD * i)
        for k in eqn.params["returned"]
        for i, x in enumerate(given[k], starts[k])
    ]
    return _rebuilt(found, [_elements(args[k]) for k in eqn.params["returned"]])


def _routine(name: str) -> int:
    """Its address, which SciPy exports for compiled code."""
    from scipy import LowLevelCallable
    from scipy.linalg import cython_lapack

    own = LowLevelCallable.from_cython(cython_lapack, name)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(own.function, own.signature.encode())


CONTROL: dict[str, Callable[[Program, JaxprEqn, list[Operand]], Any]] = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "platform_index": _platform,
    SHARE.name: _share,
    IN_MEMORY.name: _in_memory,
    LAPACK.name: _lapack,
}
