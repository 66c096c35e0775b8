"""The common elementary functions, in operations that a vector unit has.

Each reduces its argument as Cody and Waite do (1980), and sums Taylor's series to below rounding.
The error is a unit or two in the last place, and that of a power grows with its logarithm.
With `short`, they stop at single precision.
"""

import math
from collections.abc import Sequence
from typing import cast

from sweeps.backend.compiler.operations import bits_of
from sweeps.backend.compiler.values import Scalar, Value, both, divide, emit, multiply, select

# The first parts have 33 bits or fewer, so that their multiples are exact.
_LN2 = 0.6931471803691238, 1.9082149292705877e-10
_QUARTER_TURN = 1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21
_WHOLE = 1.5 * 2.0**52  # a number plus this is rounded, and has that integer in its last bits
_EXACT_POWERS = 5  # bits of a whole exponent for which a power is a product


def exp(x: Value, short: bool = False) -> Value:
    half_scale, rest = _reduced(x, short)
    return (rest * 2.0 + 2.0) * half_scale


def expm1(x: Value, short: bool = False) -> Value:
    half_scale, rest = _reduced(x, short)
    return (half_scale * rest + (half_scale - 0.5)) * 2.0


def log(x: Value, short: bool = False) -> Value:
    """With a mantissa from the root of a half to that of two, by the series of artanh."""
    least = bits_of(math.sqrt(0.5))
    moved = _op("iadd", _op("as_int", x), bits_of(1.0) - least)
    biased = _op("as_float", _op("ior", _op("shr", moved, 52), bits_of(2.0**52)))
    power = biased - (2.0**52 + 1023)
    f = _op("as_float", _op("iadd", _op("iand", moved, 2**52 - 1), least)) - 1.0
    s = f / (f + 2.0)
    square = s * s
    tail = square * _series(square, [2 / k for k in range(3, 11 if short else 23, 2)])
    found = power * _LN2[0] + (power * _LN2[1] + (f - s * (f - tail)))
    found = _where(emit("flt", x, math.inf), found, x)
    return _where(emit("flt", 0.0, x), found, select(emit("feq", x, 0.0), -math.inf, math.nan))


def log1p(x: Value, short: bool = False) -> Value:
    u = x + 1.0
    lost = (x - (u - 1.0)) / u
    return log(u, short) + _where(emit("feq", lost, lost), lost, 0.0)


def tanh(x: Value, short: bool = False) -> Value:
    rise = expm1(_op("at_most", 40.0, _op("fabs", x) * 2.0), short)
    return _op("copysign", rise / (rise + 2.0), x)


def logistic(x: Value, short: bool = False) -> Value:
    return 1.0 / (exp(-x, short) + 1.0)


def sin(x: Value, short: bool = False, ahead: int = 0) -> Value:
    """That of an angle so many quarter turns `ahead`."""
    rounded = x * (2 / math.pi) + _WHOLE
    turns, quarter, r = rounded - _WHOLE, _op("iadd", _op("as_int", rounded), ahead), x
    for part in _QUARTER_TURN:
        r = r - turns * part
    r = _op("at_least", -1.0, _op("at_most", 1.0, r))  # as no digit is left of a huge angle
    square, terms = r * r, range(1, 5 if short else 9)
    odd, even = ([(-1) ** k / math.factorial(2 * k + i) for k in terms] for i in (1, 0))
    own = _where(
        emit("ieq", _op("iand", quarter, 1), 0),
        r * square * _series(square, odd) + r,
        square * _series(square, even) + 1.0,
    )
    return _where(emit("ieq", _op("iand", quarter, 2), 0), own, -own)


def cos(x: Value, short: bool = False) -> Value:
    return sin(x, short, 1)


def whole_power(x: Scalar, exponent: int) -> Scalar:
    if exponent < 0:
        return divide(1.0, whole_power(x, -exponent))
    if exponent < 2:
        return x if exponent else 1.0
    root = whole_power(x, exponent // 2)
    return multiply(multiply(root, root), x if exponent % 2 else 1.0)


def power(x: Scalar, y: Scalar) -> Scalar:
    """Not both are constants. A small whole exponent gives a product, exact where it can be."""
    if type(y) is float and (y == 0.5 or y.is_integer() and abs(y) < 2**_EXACT_POWERS):
        return emit("sqrt", x) if y == 0.5 else whole_power(x, int(y))
    size, steps = emit("fabs", x), emit("fabs", y)
    level = log(size) if isinstance(size, Value) else math.log(size) if size else -math.inf
    general: Scalar = exp(_op("fmul", y, level))
    general = select(emit("feq", size, 1.0), 1.0, general)  # even to an infinite power
    whole, half = emit("feq", emit("floor", y), y), multiply(y, 0.5)
    signed = select(emit("feq", emit("floor", half), half), general, emit("copysign", general, x))
    is_complex = both(emit("flt", x, 0.0), emit("flt", size, math.inf))
    general = select(whole, signed, select(is_complex, math.nan, general))
    bits, product = emit("as_int", emit("fadd", steps, _WHOLE)), cast(Scalar, 1.0)
    for bit in range(_EXACT_POWERS):
        absent = emit("ieq", emit("iand", bits, 1 << bit), 0)
        product = select(absent, product, multiply(product, whole_power(x, 1 << bit)))
    product = select(emit("flt", y, 0.0), divide(1.0, product), product)
    return select(both(whole, emit("flt", steps, 2.0**_EXACT_POWERS)), product, general)


def _reduced(x: Value, short: bool) -> tuple[Value, Value]:
    """Half of the nearest power of two to exp(x), and the relative offset from that power."""
    x = _op("at_least", -708.4, _op("at_most", 710.0, x))
    biased = x * (1 / math.log(2)) + (_WHOLE + 1022)
    k = biased - (_WHOLE + 1022)
    r = (x - k * _LN2[0]) - k * _LN2[1]
    terms = [1 / math.factorial(i) for i in range(2, 8 if short else 14)]
    return _op("as_float", _op("shl", _op("as_int", biased), 52)), r * r * _series(r, terms) + r


def _series(x: Value, terms: Sequence[Value | float]) -> Value:
    """By Estrin's scheme, whose short chains a CPU overlaps."""
    pairs = [x * high + low for low, high in zip(terms[::2], terms[1::2], strict=False)]
    pairs += cast(list[Value], terms[2 * len(pairs) :])
    return pairs[0] if len(pairs) == 1 else _series(x * x, pairs)


def _op(name: str, *args: Scalar) -> Value:
    return cast(Value, emit(name, *args))


def _where(flag: Scalar, a: Scalar, b: Scalar) -> Value:
    return cast(Value, select(flag, a, b))
