"""The operations of a lane's program, each with its text in LLVM's assembly language.

The text is a template for the types, so it serves both a CPU's vectors and a GPU's single numbers.
"""

import math
import operator
import struct
from collections.abc import Callable
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np


def cpu_features() -> str:
    """The features of this processor, as LLVM names them."""
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # the processor's name must do
        return ""


# One vector register of a CPU, or two of the narrowest. More lanes only spill them to memory.
LANES = 8 if "+avx512f" in cpu_features() else 4
FORTRAN_ARGUMENTS = 14  # the most that a LAPACK routine may have
# The kinds of value: floats, integers, and masks with a bit for each lane.
TYPES = {"f": f"<{LANES} x double>", "i": f"<{LANES} x i64>", "b": f"<{LANES} x i1>"}
SCALAR_TYPES = {"f": "double", "i": "i64", "b": "i1"}
# What a template leaves open: those types, a `float`, an intrinsic's mark of its width, and 63.
VECTORS = {"F": TYPES["f"], "I": TYPES["i"], "B": TYPES["b"], "single": f"<{LANES} x float>"}
VECTORS |= {"width": f"v{LANES}", "last_bit": "splat (i64 63)"}
SCALARS = {"F": "double", "I": "i64", "B": "i1", "single": "float", "width": "", "last_bit": "63"}

_OPEN_TYPES = {"f": "{F}", "i": "{I}", "b": "{B}"}
_F, _I, _B = _OPEN_TYPES.values()
_POINTERS = f"<{LANES} x ptr>"
_UNARY_LIBM = "acos acosh asin asinh atan atanh cbrt cosh erf erfc lgamma sinh tan"
# The functions that are left to the C library, with the number of their arguments.
LIBM = dict.fromkeys(_UNARY_LIBM.split(), 1) | {"atan2": 2, "fmod": 2}
LIBM_DECLARATIONS = "".join(
    f"declare double @{name}({', '.join(['double'] * count)}) nounwind memory(none)\n"
    for name, count in LIBM.items()
)

_Fold = Callable[..., float | int | bool]


class Operation(NamedTuple):
    takes: str  # the kind of each argument, as a key of `TYPES`
    gives: str  # the kind of the result, or "" for an effect
    text: str  # LLVM's instructions that make `{r}` from `{a}`, `{b}`, `{c}` and `{d}`
    fold: _Fold | None = None  # the same operation on constants


def wrapped(number: int) -> int:
    """Wrap a number into the range of a signed 64-bit integer."""
    return (number + 2**63) % 2**64 - 2**63


def _saturated(number: float) -> int:
    return 0 if math.isnan(number) else int(min(max(number, -(2**63)), 2**63 - 1))


def bits_of(number: float) -> int:
    return struct.unpack("q", struct.pack("d", number))[0]


def _in_numpy(function: Callable[..., float]) -> Callable[..., float]:
    """Python's own functions raise errors where IEEE 754 has an infinity or a NaN."""
    return np.errstate(all="ignore")(lambda *args: float(function(*args)))


def _binary(name: str, kinds: str, fold: _Fold) -> Operation:
    return Operation(
        kinds[:2], kinds[2], f"{{r}} = {name} {_OPEN_TYPES[kinds[0]]} {{a}}, {{b}}", fold
    )


def _intrinsic(name: str, kinds: str, fold: _Fold | None = None) -> Operation:
    """A call of one of LLVM's own functions. The last of the `kinds` is that of its result."""
    takes, gives = kinds[:-1], kinds[-1]
    suffix = "".join(f".{{width}}{kind}64" for kind in dict.fromkeys(gives + takes))
    typed = (f"{_OPEN_TYPES[kind]} {{{arg}}}" for kind, arg in zip(takes, "abc", strict=False))
    text = f"{{r}} = call {_OPEN_TYPES[gives]} @llvm.{name}{suffix}({', '.join(typed)})"
    return Operation(takes, gives, text, _in_numpy(fold) if fold and gives == "f" else fold)


def _fused(negated: str) -> Operation:
    """A fused multiply-add, `a * b + c`, in which one argument is negated."""
    text = _intrinsic("fmuladd", "ffff").text.replace(f"{{{negated}}}", "{r}.minus")
    return Operation("fff", "f", f"{{r}}.minus = fneg {_F} {{{negated}}}\n{text}")


def _extreme(beyond: str, fold: Callable[..., float], keeps_nan: bool) -> Operation:
    """A maximum or minimum. It is NaN if `b` is, and with `keeps_nan` also if `a` is."""
    text = f"{{r}}.beyond = fcmp {beyond} {_F} {{a}}, {{b}}\n"
    chosen = "{r}.chosen" if keeps_nan else "{r}"
    text += f"{chosen} = select {_B} {{r}}.beyond, {_F} {{a}}, {_F} {{b}}"
    if keeps_nan:
        text += f"\n{{r}}.nan = fcmp uno {_F} {{a}}, {{a}}"
        text += f"\n{{r}} = select {_B} {{r}}.nan, {_F} {{a}}, {_F} {chosen}"
    return Operation("ff", "f", text, _in_numpy(fold))


def _shift(name: str, fold: Callable[[int, int], int]) -> Operation:
    text = f"{{r}}.by = and {_I} {{b}}, {{last_bit}}\n{{r}} = {name} {_I} {{a}}, {{r}}.by"
    return Operation("ii", "i", text, lambda a, b: wrapped(fold(a, b & 63)))


def _cast(name: str, kinds: str, fold: _Fold | None = None) -> Operation:
    text = f"{{r}} = {name} {_OPEN_TYPES[kinds[0]]} {{a}} to {_OPEN_TYPES[kinds[1]]}"
    return Operation(kinds[0], kinds[1], text, fold)


def _load_and_store(kind: str) -> dict[str, Operation]:
    """The operations that load from the address `a + b`, and store `c` there in the lanes `d`."""
    vec, suffix = _OPEN_TYPES[kind], f"v{LANES}{kind}64.v{LANES}p0"
    place = f"{{r}}.sum = add {_I} {{a}}, {{b}}\n"
    place += f"{{r}}.at = inttoptr {_I} {{r}}.sum to {_POINTERS}\n"
    at = f"{_POINTERS} {{r}}.at, i32 8"
    load = f"{{r}} = call {vec} @llvm.masked.gather.{suffix}({at}, {_B} splat (i1 1), {vec} poison)"
    store = f"call void @llvm.masked.scatter.{suffix}({vec} {{c}}, {at}, {_B} {{d}})"
    return {
        f"{kind}load": Operation("ii", kind, place + load),
        f"{kind}store": Operation(f"ii{kind}b", "", place + store),
    }


def _log_gamma(x: float) -> float:
    try:
        return math.lgamma(x)
    except (ValueError, OverflowError):  # at a pole, or beyond the range of floats
        return math.inf


_SPECIAL = {"erf": math.erf, "erfc": math.erfc, "lgamma": _log_gamma}  # NumPy has the others


def _libm_call(name: str) -> Operation:
    """An operation that calls the C library's function on each lane in turn."""
    args, lines, last = "ab"[: LIBM[name]], [], "poison"
    for i in range(LANES):
        lines += [f"{{r}}.{x}{i} = extractelement {_F} {{{x}}}, i32 {i}" for x in args]
        arguments = ", ".join(f"double {{r}}.{x}{i}" for x in args)
        lines.append(f"{{r}}.lane{i} = call double @{name}({arguments})")
        new = "{r}" if i == LANES - 1 else f"{{r}}.to{i}"
        lines.append(f"{new} = insertelement {_F} {last}, double {{r}}.lane{i}, i32 {i}")
        last = new
    fold = getattr(np, name, None) or _SPECIAL[name]
    return Operation("f" * len(args), "f", "\n".join(lines), _in_numpy(fold))


def spread(name: str, kind: str, scalar: str) -> str:
    """The text that makes a vector of one typed scalar."""
    vector, first = TYPES[kind], f"<{LANES} x i32> zeroinitializer"
    return (
        f"{name}.one = insertelement {vector} poison, {scalar}, i32 0\n"
        f"{name} = shufflevector {vector} {name}.one, {vector} poison, {first}"
    )


OPERATIONS: dict[str, Operation] = {
    "fadd": _binary("fadd", "fff", operator.add),
    "fsub": _binary("fsub", "fff", operator.sub),
    "fmul": _binary("fmul", "fff", operator.mul),
    "fdiv": _binary("fdiv", "fff", _in_numpy(np.divide)),
    "fneg": Operation("f", "f", f"{{r}} = fneg {_F} {{a}}", operator.neg),
    "fma": _intrinsic("fmuladd", "ffff"),
    "fms": _fused("c"),
    "fnma": _fused("a"),
    "fabs": _intrinsic("fabs", "ff", abs),
    "sqrt": _intrinsic("sqrt", "ff", np.sqrt),
    "floor": _intrinsic("floor", "ff", np.floor),
    "rint": _intrinsic("rint", "ff", np.rint),
    "copysign": _intrinsic("copysign", "fff", math.copysign),
    "fmax": _extreme("ogt", np.maximum, keeps_nan=True),
    "fmin": _extreme("olt", np.minimum, keeps_nan=True),
    "at_least": _extreme("ogt", np.maximum, keeps_nan=False),
    "at_most": _extreme("olt", np.minimum, keeps_nan=False),
    "flt": _binary("fcmp olt", "ffb", operator.lt),
    "fle": _binary("fcmp ole", "ffb", operator.le),
    "feq": _binary("fcmp oeq", "ffb", operator.eq),
    "fne": _binary("fcmp une", "ffb", operator.ne),
    "iadd": _binary("add", "iii", lambda a, b: wrapped(a + b)),
    "isub": _binary("sub", "iii", lambda a, b: wrapped(a - b)),
    "imul": _binary("mul", "iii", lambda a, b: wrapped(a * b)),
    "udiv": _binary("udiv", "iii", lambda a, b: wrapped(a % 2**64 // (b % 2**64))),
    "iand": _binary("and", "iii", operator.and_),
    "ior": _binary("or", "iii", operator.or_),
    "ixor": _binary("xor", "iii", operator.xor),
    "shl": _shift("shl", operator.lshift),
    "shr": _shift("lshr", lambda a, b: a % 2**64 >> b),
    "sar": _shift("ashr", operator.rshift),
    "popcount": _intrinsic("ctpop", "ii", lambda a: (a % 2**64).bit_count()),
    "ilt": _binary("icmp slt", "iib", operator.lt),
    "ile": _binary("icmp sle", "iib", operator.le),
    "ieq": _binary("icmp eq", "iib", operator.eq),
    "band": _binary("and", "bbb", operator.and_),
    "bor": _binary("or", "bbb", operator.or_),
    "bxor": _binary("xor", "bbb", operator.xor),
    "to_float": _cast("sitofp", "if", float),
    "to_int": _intrinsic("fptosi.sat", "fi", _saturated),
    "as_float": _cast("bitcast", "if", lambda a: struct.unpack("d", struct.pack("q", a))[0]),
    "as_int": _cast("bitcast", "fi", bits_of),
    "to_single": Operation(
        "f",
        "f",
        "{r}.short = fptrunc {F} {a} to {single}\n{r} = fpext {single} {r}.short to {F}",
        _in_numpy(lambda a: float(np.float32(a))),
    ),
    # Each lane adds its own number.
    "lane": Operation(
        "i", "i", f"{{r}} = add {_I} {{a}}, <{', '.join(f'i64 {i}' for i in range(LANES))}>"
    ),
    # The number of lanes in a mask.
    "count": Operation(
        "b",
        "f",
        f"{{r}}.bits = bitcast {_B} {{a}} to i{LANES}\n"
        f"{{r}}.ones = call i{LANES} @llvm.ctpop.i{LANES}(i{LANES} {{r}}.bits)\n"
        f"{{r}}.sum = uitofp i{LANES} {{r}}.ones to double\n"
        + spread("{r}", "f", "double {r}.sum"),
    ),
    **{
        f"{kind}select": Operation(
            f"b{kind}{kind}", kind, f"{{r}} = select {_B} {{a}}, {vector} {{b}}, {vector} {{c}}"
        )
        for kind, vector in _OPEN_TYPES.items()
    },
    **{f"{kind}copy": _cast("bitcast", kind * 2) for kind in TYPES},
    # Call the routine `b` in the lanes `d`. The table `c` has its arguments' offsets from `a`.
    "fortran": Operation(
        "iiib", "", f"call void @fortran({_I} {{a}}, {_I} {{b}}, {_I} {{c}}, {_B} {{d}})"
    ),
    **_load_and_store("f"),
    **_load_and_store("i"),
    **{name: _libm_call(name) for name in LIBM},
}
