"""Small functions that between them use every primitive that has a rule, and JAX's values of them.

Each takes two vectors of four floats. A family is one of the kinds of input in `POINTS`, with the
cases that are tried on it. The same cases serve the graph, native code and the extended floats.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, nn
from jax.scipy import special, stats

from sweeps.backend.compiling import known_options
from sweeps.backend.devices import cpu_device, on_cpu
from sweeps.backend.jaxprs import nested_equations

EDGES = [0.0, -0.0, 1, -1, 2, -2, 3, 0.5, -0.5, 1.5, 2.5, -2.5, 0.1, 40, -33, 1e-300, -1e-300]
EDGES += [np.nextafter(0.5, 0), np.nextafter(0.5, 1), 2.0**52 + 1, 1e300, -1e300]
EDGES += [np.inf, -np.inf, np.nan]
TABLE = np.array([2.0, -1, 5, 3, 0.25, 7, -4, 6, 1.5, 9])
MODES = ("clip", "fill", "promise_in_bounds")
OUTSIDE = np.array([-9, -4, -1, 0, 3, 3, 4, 9])


def _points():
    rng = np.random.default_rng(0)

    def spread(*shape):
        return rng.normal(size=shape) * 10 ** rng.uniform(-3, 2, shape)

    pairs = np.reshape(np.meshgrid(EDGES, EDGES), (2, -1))
    edges = np.hstack([pairs, spread(2, 1024 - pairs.shape[1])]).reshape(2, 4, -1)
    mixed = np.where(rng.random((2, 4, 96)) < 0.25, rng.choice([0, 1, 2.5], (2, 4, 96)), 0)
    mixed = np.where(mixed, mixed, rng.normal(size=mixed.shape))
    special_ = rng.choice([0, 1, 1, -2, np.inf, -np.inf, np.nan], (2, 4, 32))
    whole = rng.integers(-13, 14, (2, 4, 256)).astype(float)
    whole[..., :64] = rng.choice([0, 1, -1, 2, 63, 64, 127, -128, 255, 1000], (2, 4, 64))
    return {
        "edges": edges,  # every pair of edge values, and numbers of any size
        "ties": np.concatenate([mixed, special_], -1),  # vectors with equal entries, inf and NaN
        "whole": whole,
        "ordinary": np.concatenate([3 * mixed, np.round(4 * mixed) / 2 + 0], -1),
    }


POINTS = _points()


def _named(module, names, arity=1):
    return {
        name: partial(lambda f, *args: f(*args[:arity]), getattr(module, name))
        for name in names.split()
    }


def _float_rules():
    one = "neg abs sign floor ceil sqrt rsqrt cbrt square exp exp2 expm1 log log1p logistic tanh"
    one += " sinh cosh asinh acosh atanh tan asin acos atan erf erfc is_finite"
    two = "add sub mul div rem max min atan2 lt le gt ge eq ne"
    methods = lax.RoundingMethod
    return {
        **_named(lax, one),
        **_named(lax, two, 2),
        **_named(jnp, "remainder floor_divide", 2),
        **{m.name: lambda x, y, m=m: lax.round(x, m) for m in methods},
        **{f"x**{n}": lambda x, y, n=n: lax.integer_pow(x, n) for n in (-3, -1, 0, 1, 2, 5)},
        **{f"x**{n}.": lambda x, y, n=n: x**n for n in (-2.0, 1.5, 3.0)},
        **{
            f"as {np.dtype(dtype)}": lambda x, y, dtype=dtype: x.astype(dtype)
            for dtype in (bool, np.int8, np.uint8)
        },
        "pow": jnp.power,
        "lgamma": lambda x, y: lax.lgamma(x) + 1,  # XLA's is not quite zero at 1 and 2
        # Native code has no digits of a huge angle.
        "sin": lambda x, y: jnp.sin(jnp.where(jnp.abs(x) < 1e6, x, jnp.inf)),
        "cos": lambda x, y: jnp.cos(jnp.where(jnp.abs(x) < 1e6, x, jnp.nan)),
        "as int32": lambda x, y: x.astype(np.int32),
        "as int64": lambda x, y: x.astype(np.int64),
        "clamp": lambda x, y: lax.clamp(y, x, 2.0),
        "negative zero": lambda x, y: jnp.arctan2(-x, -1.0),
        "difference below zero": lambda x, y: [x - y < 0, x - y >= 0],
        "select": lambda x, y: jnp.where(x < 1, x, y),
        "unchanged": lambda x, y: lax.optimization_barrier(lax.stop_gradient(jnp.copy(x))),
        "of constants": lambda x, y: [
            f(jnp.array([0.0, 0.5, 2.5, -3.0]))
            for f in (jnp.round, lax.round, lax.lgamma, lax.erf, jnp.arccos, jnp.log, nn.sigmoid)
        ],
    }


def _order_rules():
    return {
        **_named(jnp, "sum prod max min argmax argmin cumsum cumprod sort argsort"),
        "any, all": lambda x, y: [(x > 0).any(), (x > y).all(), (x > 0).max(), (x > 0).argmin()],
        "running": lambda x, y: [
            f(jnp.stack([x, y]), axis, reverse)
            for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)
            for axis, reverse in ((0, False), (1, True))
        ],
        "along axes": lambda x, y: [
            f(jnp.stack([x, y]), axis) for f in (jnp.max, jnp.argmax, jnp.argmin) for axis in (0, 1)
        ],
        "of nothing": lambda x, y: [
            *(x[:0].sum(), x[:0].prod(), x[:0] @ y[:0], (x[:0] > 0).all()),
            *(lax.reduce_max(x[:0], [0]), lax.reduce_and(x[:0].astype(np.int8), [0])),
        ],
        "sort by keys": lambda x, y: lax.sort((jnp.round(x), y, x), num_keys=2),
        "searchsorted": lambda x, y: [
            jnp.searchsorted(np.array([-2, 0, 1, 1, 2.5]), x, side) for side in ("left", "right")
        ],
    }


def _integer_rules(dtype):
    def on_integers(f):
        return lambda x, y: f(x[0].astype(int).astype(dtype), y[0].astype(int).astype(dtype))

    def clipped(f):  # so that the graph can tell that nothing overflows
        ends = 0 if np.dtype(dtype).kind == "u" else -11, 11
        return lambda x, y: f(*(jnp.clip(z[0].astype(int), *ends).astype(dtype) for z in (x, y)))

    two = "add sub mul div rem max min lt le gt ge eq ne"
    bits = "bitwise_and bitwise_or bitwise_xor shift_left shift_right_logical"
    signed = _named(lax, "neg abs sign") if np.dtype(dtype).kind == "i" else {}
    arithmetic = {
        **_named(lax, two, 2),
        **_named(jnp, "remainder floor_divide", 2),
        **signed,
        "square": lambda a, b: lax.square(a),
        "cube": lambda a, b: a**3,
        "clamp": lambda a, b: lax.clamp(b, a, dtype(5)),
        "converted": lambda a, b: [a.astype(bool), a.astype(np.int8), a.astype(float)],
        # A graph does not round to single precision. `test_native.py` has larger numbers.
        "in single precision": lambda a, b: a.astype(np.int8).astype(np.float32),
    }
    others = {
        **_named(lax, f"{bits} shift_right_arithmetic", 2),
        **_named(lax, "bitwise_not population_count"),
        "reduced": lambda a, b: [
            f(jnp.stack([a, b]), [0]) for f in (lax.reduce_and, lax.reduce_or, lax.reduce_sum)
        ],
        "product": lambda a, b: jnp.stack([a, b]) @ jnp.stack([a, a]),
        "sorted": lambda a, b: jnp.sort(jnp.stack([a, b, a + b])),
        "searched": lambda a, b: [
            jnp.searchsorted(np.array([0, 2, 2, 7], dtype), a, side) for side in ("left", "right")
        ],
    }
    name = np.dtype(dtype).name
    return {
        **{f"{name} {key}": on_integers(f) for key, f in (arithmetic | others).items()},
        **{f"small {name} {key}": clipped(f) for key, f in arithmetic.items()},
    }


def _flag_rules():
    rules = _named(lax, "bitwise_and bitwise_or bitwise_xor max min lt le gt ge eq ne", 2)
    rules |= {"not": lambda a, b: ~a, "product": jnp.dot, "sum": lambda a, b: (a + 2 * b).sum()}
    rules |= {"sorted": lambda a, b: jnp.sort(a)}
    rules |= {"searched": lambda a, b: jnp.searchsorted(np.array([False, True]), a)}
    return {f"bool {name}": lambda x, y, f=f: f(x > 0, y > 0) for name, f in rules.items()}


def _index_rules():
    def index(y):
        return y[0].astype(int)

    cases = {}
    for mode in MODES:
        for how, at in (("fixed", lambda y: OUTSIDE), ("computed", index)):
            cases[f"get {how} {mode}"] = lambda x, y, at=at, mode=mode: [
                x.at[at(y)].get(mode=mode),
                x.at[at(y)].get(mode=mode, fill_value=2.0, wrap_negative_indices=False),
                jnp.asarray(TABLE).at[at(y)].get(mode=mode, fill_value=0.0),
                jnp.arange(4).at[at(y)].get(mode=mode, fill_value=-7),
                (x > 0).at[at(y)].get(mode=mode),
            ]
            cases[f"set {how} {mode}"] = lambda x, y, at=at, mode=mode: [
                x.at[at(y)].set(y[1], mode=mode),
                jnp.outer(x, y).at[at(y), 1:3].set(0.5, mode=mode, wrap_negative_indices=False),
            ]
            cases[f"update {how} {mode}"] = lambda x, y, at=at, mode=mode: [
                getattr(x.at[at(y)], name)(y[1], mode=mode)
                for name in ("add", "subtract", "multiply", "min", "max")
            ]
            cases[f"apply {how} {mode}"] = lambda x, y, at=at, mode=mode: x.at[at(y)].apply(
                jnp.tanh, mode=mode
            )
    return cases | {
        "take": lambda x, y: [
            jnp.take(x, jnp.arange(4) + 1, fill_value=0.0),
            jnp.take(x, index(y)),
            jnp.take(x, index(y), mode="wrap"),
            jnp.take(jnp.arange(4), index(y)) > 0,
            jnp.take(x, y[0].astype(np.uint8), fill_value=-1.5),
        ],
        "take along an axis": lambda x, y: jnp.take_along_axis(
            jnp.outer(x, y), OUTSIDE.reshape(4, 2), 1, fill_value=3.0
        ),
        "two computed indices": lambda x, y: jnp.outer(x, y)[index(x), index(y)],
        "apply to a slice": lambda x, y: jnp.outer(x, y).at[1:3, 2].apply(lambda z: z * z + 1),
        "windows": lambda x, y: [
            lax.dynamic_slice(x, (index(y),), (2,)),
            lax.dynamic_slice(jnp.outer(x, y), (9, index(y)), (2, 3)),
            lax.dynamic_update_slice(x, y[:2], (index(y),)),
            lax.dynamic_update_slice(x, y[:3], (3,)),
        ],
        "select among three": lambda x, y: lax.select_n(index(y) % 3, x, y, -x),
        "switch": lambda x, y: lax.switch(index(y), [jnp.sin, jnp.abs, lambda z: z * y], x),
    }


def _array_rules():
    def block(x, y):
        return jnp.stack([jnp.outer(x, y)[:3], jnp.outer(y, y)[1:]])  # (2, 3, 4)

    def scan(x, y, **options):
        return lax.scan(lambda c, z: (c * z[0] + z[1], c - y[0]), 1.0, (x, y), **options)

    moves = {
        "reshape": lambda b: [b.reshape(4, 6), lax.reshape(b, (6, 4), (2, 0, 1))],
        "transpose": lambda b: [b.transpose(1, 2, 0), b[:1, :, :1].squeeze()],
        "broadcast": lambda b: [
            jnp.broadcast_to(b[0, :, :1], (2, 3, 2)),
            lax.broadcast_in_dim(b[:, :, 0], (3, 2, 2), (2, 0)),
        ],
        "slice": lambda b: [b[1, ::2, 1:], lax.slice(b, (0, 0, 1), (2, 3, 4), (1, 2, 2))],
        "reverse": lambda b: [lax.rev(b, (0, 2)), jnp.roll(b, -1, 1)],
        "join": lambda b: [jnp.concatenate([b, b[:, :1]], 1), jnp.stack([b[0], b[1]], -1)],
        "split": lambda b: [*jnp.split(b, [1, 3], 2), *jnp.unstack(b, axis=1)],
        "tile": lambda b: jnp.tile(b[0], (2, 1, 2)),
        "pad": lambda b: lax.pad(b[0], b[1, 0, 0], [(1, -1, 1), (-1, 2, 0)]),
        "iota": lambda b: b + lax.broadcasted_iota(float, b.shape, 1),
        "sums": lambda b: [b.sum((0, 2)), b.sum(1), b.prod(0), b.min((1, 2))],
        "products": lambda b: [
            b[0] @ b[1].T,
            np.array([[1, -2, 0]]) @ b[0],
            (b[0] > 0) @ b[1].T,
            lax.dot_general(b, b, (((2,), (2,)), ((1,), (1,)))),
            lax.dot_general(b, b[0], (((2, 1), (1, 0)), ((), ())), precision="highest"),
            lax.dot_general(b[0, 0], b[1, 1], (((), ()), ((), ()))),
        ],
        "placed": lambda b: [jax.device_put(b), lax.empty((2,), float).at[:].set(b[0, 0, :2])],
    }
    return {name: lambda x, y, f=f: f(block(x, y)) for name, f in moves.items()} | {
        "scan": lambda x, y: [scan(x, y), scan(x, y, reverse=True), scan(x, y, unroll=2)],
        "long loop": lambda x, y: lax.scan(lambda c, _: (c / 2 + y[0], c), x[0], length=20),
        "no passes": lambda x, y: lax.scan(lambda c, z: (c * z, c), y[0], x[:0]),
        "while": lambda x, y: lax.while_loop(lambda c: c < 9 + y[0], lambda c: c + 1.5, x[0]),
        "cond": lambda x, y: lax.cond(x[0] > y[0], lambda: x * y, lambda: x - y),
        "by platform": lambda x, y: lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
        "checkpoint": lambda x, y: jax.checkpoint(jnp.multiply)(x, y),
        "gradient": lambda x, y: jax.grad(lambda z: (z * jnp.sin(z) * y).sum())(x),
        "bits": lambda x, y: lax.bitcast_convert_type(
            lax.bitcast_convert_type(x, np.int64) & -(2**40) - 1, np.float64
        ),
    }


def _complex_rules():
    def parts(f):
        def case(x, y):
            value = f(lax.complex(x[:2], x[2:]), lax.complex(y[:2], y[2:]) + 0.25j)
            return [jnp.real(value), jnp.imag(value)]

        return case

    rules = _named(lax, "add sub mul div eq ne", 2) | _named(lax, "neg conj abs exp square")
    rules |= {"sorted": lambda z, w: jnp.sort(z), "as bool": lambda z, w: z.astype(bool)}
    rules["slope"] = lambda z, w: jax.jvp(lax.mul, (z, w), (w, z))[1]
    return {f"complex {name}": parts(f) for name, f in rules.items()}


def _as_modellers_write():
    """Functions that JAX builds from many primitives."""
    one = "trunc rint log2 log10 sinc signbit isnan nan_to_num frexp modf mean var diff median"
    two = "heaviside fmod divmod hypot copysign logaddexp fmax isclose polyval outer"
    return {
        **_named(jnp, one),
        **_named(jnp, two, 2),
        **_named(nn, "relu relu6 softplus elu gelu silu hard_tanh softmax log_sigmoid"),
        **_named(special, "expit ndtr logsumexp entr"),
        "xlogy": special.xlogy,
        "ldexp": lambda x, y: [jnp.ldexp(x, 0), jnp.ldexp(x, y.astype(int))],
        "round to decimals": lambda x, y: jnp.round(x, 1),
        "interp": lambda x, y: jnp.interp(x[0], np.sort(TABLE), TABLE, left=y[0]),
        "piecewise": lambda x, y: jnp.piecewise(x, [x < 0, x > 2], [1.0, jnp.exp, 0.0]),
        "select": lambda x, y: jnp.select([x < y, x >= 1], [x, y], 0.5),
        "one hot": lambda x, y: nn.one_hot(jnp.argmax(x), 4) @ y,
        "norm": lambda x, y: [jnp.linalg.norm(x), jnp.linalg.norm(x, np.inf)],
        "density": lambda x, y: stats.norm.pdf(x, y, 2.0),
        "hash": lambda x, y: (x.astype(int) * 6364136223846793005 + 1442695040888963407) % 1000,
        "large integers": lambda x, y: (x.astype(int) + (2**53 + 1)) % 2,
        "a namesake of %": lambda x, y: jax.jit(remainder)(x, y),
    }


def remainder(a, b):
    return a - b


def _without_native_rules():
    return {
        "digamma": lambda x, y: special.digamma(1 + x * x),
        "half precision": lambda x, y: x.astype(np.float16) * 3,
        "top_k": lambda x, y: lax.top_k(x, 2)[0],
        "convolve": lambda x, y: jnp.convolve(x, y[:2]),
        "solve": lambda x, y: jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(4), y),
        "random": lambda x, y: x * jax.random.uniform(jax.random.key(1), (4,)),
        "narrow product": lambda x, y: lax.mul(
            x.astype(np.int8), y.astype(np.int8), out_dtype=np.int32
        ),
    }


def _further_functions():
    one = "std ptp cumulative_sum nanmax nansum nanmean unwrap gradient trapezoid"
    one += " deg2rad angle i0 spacing positive"
    return {
        **_named(jnp, one),
        **_named(jnp, "nextafter logaddexp2 fmin float_power correlate kron vdot isin", 2),
        **_named(nn, "leaky_relu celu selu mish soft_sign squareplus hard_sigmoid hard_swish"),
        **_named(nn, "log_softmax standardize sparse_plus glu"),
        **_named(special, "gammaln gamma logit erfinv i0e i1 log_ndtr gammasgn"),
        "gammainc": lambda x, y: special.gammainc(1 + x * x, y * y),
        "digitize": lambda x, y: jnp.digitize(x, np.sort(TABLE)),
        "bincount": lambda x, y: jnp.bincount(x.astype(int), y, length=3),
        "segments": lambda x, y: jax.ops.segment_sum(x, np.array([0, 2, 2, 5]), 3),
        "quantile": lambda x, y: jnp.quantile(x, 0.3),
        "padded": lambda x, y: [jnp.pad(x, 2, mode) for mode in ("edge", "wrap", "reflect")],
        "matrices": lambda x, y: [
            f(jnp.outer(x, y)) for f in (jnp.tril, jnp.trace, jnp.diag, jnp.rot90)
        ],
        "determinant": lambda x, y: jnp.linalg.det(x.reshape(2, 2)),
        "cross": lambda x, y: jnp.cross(x[:3], y[:3]),
        "choose": lambda x, y: jnp.choose(x.astype(int), [x, y, x * y], mode="clip"),
        "periodic interp": lambda x, y: jnp.interp(x, TABLE, TABLE**2, period=20),
        "moving interp": lambda x, y: jnp.interp(x[0], jnp.cumsum(1 + y * y), x),
        "repeat": lambda x, y: jnp.repeat(x, np.array([1, 0, 3, 2]), total_repeat_length=6),
        "nonzero": lambda x, y: jnp.nonzero(x > 0, size=3, fill_value=-1),
        "whole power": lambda x, y: [x ** y.astype(int), x.astype(int) ** jnp.abs(y.astype(int))],
        "spectrum": lambda x, y: jnp.abs(jnp.fft.rfft(x)),
        "log of a running sum": lambda x, y: lax.cumlogsumexp(x),
        "associative scan": lambda x, y: lax.associative_scan(jnp.maximum, x),
    }


FAMILIES = {
    "floats": ("edges", _float_rules()),
    "order": ("ties", _order_rules()),
    "integers": ("whole", _integer_rules(np.int64) | _integer_rules(np.uint8) | _flag_rules()),
    "indices": ("whole", _index_rules()),
    "arrays": ("ordinary", _array_rules() | _complex_rules()),
    "library": ("ordinary", _as_modellers_write()),
    "no native rule": ("ordinary", _without_native_rules()),
    "narrow integers": ("whole", _integer_rules(np.int8) | _integer_rules(np.int32)),
    "unsigned integers": ("whole", _integer_rules(np.uint32)),
    "further": ("ordinary", _further_functions()),
}
SLOW = ("library", "narrow integers", "unsigned integers", "further")


def points(family):
    """The two arguments, each (4, points)."""
    return POINTS[FAMILIES[family][0]]


@cache
def functions(family):
    """Each case as a function that returns one vector of floats, and is traced only once."""

    def flattened(case):
        def function(x, y):
            return jnp.concatenate(
                [jnp.ravel(z).astype(float) for z in jax.tree.leaves(case(x, y))]
            )

        return jax.jit(function)

    return {name: flattened(case) for name, case in FAMILIES[family][1].items()}


@cache
def traced(family, name):
    return jax.make_jaxpr(functions(family)[name])(np.zeros(4), np.zeros(4))


def equations(family, name):
    return [each for eqn in traced(family, name).eqns for each in nested_equations(eqn)]


def compiled(function, *args):
    """Its values, without the time that XLA would take to optimise it."""
    with on_cpu():
        return jax.device_get(jax.jit(function).lower(*args).compile(quick_options())(*args))


@cache
def quick_options():
    wanted = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    return known_options(wanted, cpu_device())


@cache
def true_values(family):
    """Those of JAX itself (values, points), one point at a time."""

    def values(point):
        return {name: function(*point) for name, function in functions(family).items()}

    table = compiled(partial(lax.map, values), np.moveaxis(points(family), -1, 0))
    return {name: rows.T for name, rows in table.items()}


def mismatches(family, values, where=None, rtol=1e-12):
    """The cases whose values are not JAX's, each with its first wrong one and its arguments."""
    wrong = {}
    for name, rows in values.items():
        true = true_values(family)[name]
        atol = 1e-13 if FAMILIES[family][0] in ("ordinary", "ties") else 1e-305
        differs = ~np.isclose(rows, true, rtol, atol, equal_nan=True)
        for row, i in np.argwhere(differs if where is None else differs & where(name))[:1]:
            x, y = points(family)[..., i]
            wrong[name] = f"value {row} is {rows[row, i]!r}, not {true[row, i]!r}, at {x}, {y}"
    return wrong
