"""Random models, put together from parts and written out as a user would write them.

A model has a core, such as a food web or an oscillator, and some features, such as a delay. A
feature needs to know nothing of the core, since every core leaves two openings in its equations:
`x_` is what they see of the state x, which may be late, and `drive` is a factor of one rate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

SIDE = 6  # cells along each of two axes
MOST_FEATURES = 3  # besides units. One model with more can take as long as fifty others


@dataclass
class Draft:
    """A model in the making. Formulas are in the bare names of states and parameters."""

    random: np.random.Generator
    parts: list[str] = field(default_factory=list)
    states: dict[str, float] = field(default_factory=dict)
    rates: dict[str, str] = field(default_factory=dict)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)  # of the parameters
    terms: dict[str, str] = field(default_factory=lambda: {"drive": "1"})  # that the rates share
    seen: dict[str, str] = field(default_factory=dict)  # the formula of each x_
    signed: list[str] = field(default_factory=list)
    angles: list[str] = field(default_factory=list)
    events: list[tuple[str, str, str]] = field(default_factory=list)  # condition or "", state, jump
    units: dict[str, float] = field(default_factory=dict)  # of the states, and of t
    discrete: bool = False
    forced: bool = False
    has_total: bool = False  # that a jump or an extra loss would spoil

    def choose(self, options: dict[str, str]) -> str:
        """One of the formulas, whose name joins the parts."""
        name = str(self.random.choice(list(options)))
        self.parts.append(name)
        return options[name]

    def chance(self, probability: float) -> bool:
        return bool(self.random.random() < probability)

    def number(self, low: float, high: float) -> float:
        return float(f"{self.random.uniform(low, high):.4g}")

    def add(self, name: str, rate: str, low: float = 0.2, high: float = 1.5) -> None:
        """A state that starts between `low` and `high`. It is signed if that can be negative."""
        self.states[name], self.rates[name] = self.number(low, high), rate
        if low < 0:
            self.signed.append(name)

    def add_angle(self, name: str, rate: str) -> None:
        self.states[name], self.rates[name] = self.number(-3, 3), rate
        self.angles.append(name)

    def feeds_back(self, *names: str) -> None:
        self.seen |= {name: name for name in names}

    @property
    def first(self) -> str:
        """The state on which features act."""
        return next(iter(self.seen))


GROWTH = {
    "logistic": "r * x * (1 - x_ / K)",
    "theta-logistic": "r * x * (1 - (x_ / K) ** 2)",
    "Beverton-Holt births": "r * (3 * x_ / (1 + 2 * x_ / K) - x)",
    "Nicholson births": "r * (12 * x_ * jnp.exp(-2.5 * x_ / K) - x)",
    "Mackey-Glass births": "r * (2 * x_ / (1 + (x_ / K) ** 8) - x)",
    "strong Allee effect": "r * x * (x / (x + 0.2) * 2.5 - 1 - x_ / K)",
    "cubic Allee effect": "r * x * (1 - x / K) * (x_ - 0.15)",
    "humped Allee births": "r * (4 * x_**2 / (1 + (2 * x_ / K) ** 4) - x)",
}
RESPONSES = {
    "mass action": "{a} * {x}",
    "Holling II": "{a} * {x} / (1 + {x})",
    "Holling III": "{a} * {x}**2 / (0.5 + {x}**2)",
    "group defence": "{a} * {x} / (1 + 0.3 * {x}**2)",
    "Ivlev": "-{a} * jnp.expm1(-{x})",
    "Beddington-DeAngelis": "{a} * {x} / (1 + {x} + 0.3 * {y})",
    "cooperative hunting": "{a} * (1 + 0.5 * {y}) * {x} / (1 + (1 + 0.5 * {y}) * {x})",
}


def population(draft: Draft) -> None:
    draft.add("x", f"{draft.choose(GROWTH)} - m * drive * x")
    draft.ranges |= {"r": (0.3, 1.5), "K": (0.8, 4), "m": (0.01, 0.5)}
    draft.feeds_back("x")


def food_web(draft: Draft) -> None:
    population(draft)
    draft.terms["eaten"] = draft.choose(RESPONSES).format(a="a", x="x", y="y") + " * y"
    draft.rates["x"] += " - eaten"
    draft.add("y", f"0.5 * eaten - d * y - {draft.number(0, 0.1) * draft.chance(0.5)} * y**2")
    draft.ranges |= {"a": (0.8, 3), "d": (0.1, 0.9), "m": (0.01, 0.15)}
    third = draft.choose({"one predator": "", "top predator": "y", "rival": "x", "other prey": "z"})
    if third == "z":
        draft.add("z", "z * (1 - z - c * x - 0.4 * y)")
        draft.rates["x"] += " - 0.3 * x * z"
        draft.rates["y"] += " + 0.2 * y * z"
        draft.ranges["c"] = (0, 1)
    elif third:
        draft.terms["taken"] = draft.choose(RESPONSES).format(a="b", x=third, y="z") + " * z"
        draft.rates[third] += " - taken"
        draft.add("z", "0.5 * taken - e * z")
        draft.ranges |= {"b": (0.2, 1.5), "e": (0.03, 0.4)}


def replicator(draft: Draft) -> None:
    """Shares that sum to 1. That set repels where the mean payoff is negative."""
    names = "xyzw"[: draft.random.integers(2, 5)]
    payoffs = {(i, j): str(draft.number(-2, 2)) for i in names for j in names}
    payoffs |= {("x", "y"): "(a * drive)", ("y", "x"): "b"}
    draft.ranges |= {"a": (-2, 2), "b": (-2, 2)}
    for i in names:
        draft.terms[f"gain_{i}"] = " + ".join(f"{payoffs[i, j]} * {j}_" for j in names)
    draft.terms["mean"] = " + ".join(f"{i} * gain_{i}" for i in names)
    shares = (1 + draft.random.multinomial(100 - len(names), [1 / len(names)] * len(names))) / 100
    for i, share in zip(names, shares, strict=True):
        draft.states[i], draft.rates[i] = float(share), f"{i} * (gain_{i} - mean)"
    draft.feeds_back(*names)
    draft.has_total = True


def epidemic(draft: Draft) -> None:
    """SIRS, whose total is conserved."""
    incidence = {
        "bilinear": "x * S",
        "saturating": "x * S / (1 + 3 * x_)",
        "nonlinear": "4 * x**2 * S",
    }
    draft.terms["infected"] = f"beta * drive * {draft.choose(incidence)} * jnp.exp(-k * x_)"
    draft.add("S", "w * R - infected", 0.5, 1)
    draft.add("x", "infected - g * x", 0.05, 0.4)
    draft.add("R", "g * x - w * R", 0.01, 0.2)
    draft.ranges |= {"beta": (0.3, 4), "g": (0.3, 1.2), "w": (0.02, 0.4), "k": (0, 10)}
    draft.feeds_back("x")
    draft.has_total = True


def reaction(draft: Draft) -> None:
    reactions = {
        "Brusselator": "a * drive - (1 + 3 * b) * x + x**2 * y; 3 * b * x_ - x**2 * y",
        "Sel'kov": "(0.1 * a + x * x_) * y - x; b * drive - (0.1 * a + x * x_) * y",
        "repressor": "3 * a * drive / (1 + y**4) - b * x; x_ - b * y",
        "toggle switch": "3 * a * drive / (1 + y**2) - x; 3 * b / (1 + x_**2) - y",
    }
    for name, rate in zip("xy", draft.choose(reactions).split("; "), strict=True):
        draft.add(name, rate)
    draft.ranges |= {"a": (0.4, 1.6), "b": (0.2, 1.3)}
    draft.feeds_back("x")


def oscillator(draft: Draft) -> None:
    oscillators = {
        "van der Pol": "y; 2 * (a - 0.3 - x**2) * y - x_ + b * (drive - 0.5)",
        "FitzHugh-Nagumo": "x - x**3 / 3 - y + a * drive; 0.3 * b * (x_ + 0.7 - 0.8 * y)",
        "Duffing": "y; x_ - x**3 - b * y + a * (drive - 0.9)",
        "Bautin": "x * (a - 0.6 + (2 * b - 1) * (x**2 + y**2) - (x**2 + y**2) ** 2) - drive * y; "
        "y * (a - 0.6 + (2 * b - 1) * (x**2 + y**2) - (x**2 + y**2) ** 2) + x_",
        "Rossler": "-y - z; x_ + 0.25 * a * y; 0.2 * drive + z * (x - 2 - 4 * b)",
    }
    for name, rate in zip("xyz", draft.choose(oscillators).split("; "), strict=False):
        draft.add(name, rate, -1, 1)
    draft.ranges |= {"a": (0.1, 1.2), "b": (0.2, 1)}
    draft.feeds_back("x")


def pendulum(draft: Draft) -> None:
    draft.add("x", "a * drive - b * x - jnp.sin(theta) - 0.1 * x_", -1, 2)
    draft.add_angle("theta", "x")
    draft.ranges |= {"a": (0.1, 1.5), "b": (0.15, 1.5)}
    draft.feeds_back("x")


def generations(draft: Draft) -> None:
    """Populations in discrete time."""
    laws = {
        "Ricker": "x * jnp.exp(r * (1 - x_))",
        "Hassell": "x * jnp.exp(r) / (1 + x_) ** 4",
        "logistic map": "(0.8 + r) * x * (1 - x_ / 3)",
        "Allee map": "x * jnp.exp(r * (1 - x_)) * x / (x + 0.15)",
    }
    draft.add("x", f"{draft.choose(laws)} * (1 - m * drive)")
    draft.ranges |= {"r": (0.3, 3.1), "m": (0, 0.4)}
    if draft.chance(0.6):
        escapes = {"parasitoid": "jnp.exp(-a * y)", "clumped parasitoid": "(1 + a * y / 2) ** -2"}
        draft.terms["escapes"] = draft.choose(escapes)
        draft.rates["x"] += " * escapes"
        draft.add("y", "x * a * y / (1 + a * y)")
        draft.ranges["a"] = (0.5, 4)
    draft.feeds_back("x")
    draft.discrete = True


def plane_map(draft: Draft) -> None:
    maps = {
        "Henon": "1 - a * x**2 + y; 0.3 * b * drive * x_",
        "Lozi": "1 - a * jnp.abs(x) + y; 0.5 * b * drive * x_",
        "neurons": "jnp.tanh(a * x - 2 * b * y); jnp.tanh(2 * drive * x_ + 0.5 * y) - 0.1",
    }
    for name, rate in zip("xy", draft.choose(maps).split("; "), strict=True):
        draft.add(name, rate, -0.3, 0.3)
    draft.ranges |= {"a": (0.1, 1.6), "b": (-0.8, 1)}
    draft.feeds_back("x")
    draft.discrete = True


def delay(draft: Draft) -> None:
    if draft.discrete:  # by one generation
        name = draft.first
        draft.add("last", name, -0.3 if name in draft.signed else 0.2, 0.3)
        draft.seen[name] = f"0.5 * ({name} + last)"
        return
    draft.seen = {name: f"past.tau.{name}" for name in draft.seen}
    is_long = draft.chance(0.3) and not draft.signed
    draft.ranges["tau"] = (2, 12) if is_long else (0, 1.5)


def stiffness(draft: Draft) -> None:
    """What is seen of a state passes through a very fast one."""
    name = draft.first
    rate = f"{10 ** draft.random.integers(2, 6)} * ({draft.seen[name]} - fast)"
    draft.add("fast", rate, -1 if name in draft.signed else 0.2, 1)
    draft.seen[name] = "fast"


def forcing(draft: Draft) -> None:
    waves = {"sine": "jnp.sin(2 * jnp.pi * t / T)", "square": "jnp.where(t % T < 0.3 * T, 1, -0.5)"}
    draft.terms["drive"] += f" * (1 + swing * {draft.choose(waves)})"
    draft.ranges |= {"swing": (0.05, 0.9), "T": (1, 12)}
    draft.forced = True


def angle(draft: Draft) -> None:
    """A rhythm that drives the core, and that the core pulls on."""
    rate = f"omega - pull * jnp.sin(phi) + 0.3 * jnp.tanh({draft.first})"
    draft.add_angle("phi", f"phi + {rate}" if draft.discrete else rate)
    draft.terms["drive"] += " * (1 + 0.4 * jnp.cos(phi))"
    draft.ranges |= {"omega": (0.1, 1.5), "pull": (0.3, 0.95) if draft.discrete else (0.5, 2)}


def events(draft: Draft) -> None:
    name = draft.first
    jump = draft.choose(
        {"culls": f"{name} * (1 - jump)", "stocking": f"{name} + 0.3 * jump", "resets": "reset"}
    )
    draft.ranges["jump"] = (0.1, 0.8)
    if jump == "reset":
        draft.events.append((f"{name} - level", name, "level * (1 - jump)"))
        draft.ranges["level"] = (0.5, 2)
    else:
        draft.events.append(("", name, jump))
        draft.ranges.setdefault("T", (1, 12))


def switch(draft: Draft) -> None:
    """A harvest above a threshold, along which the orbit may slide."""
    name = draft.first
    draft.rates[name] += f" - jnp.where({name} > quota, effort * {name}, 0)"
    draft.ranges |= {"quota": (0.3, 1.5), "effort": (0.05, 0.8)}


def units(draft: Draft) -> None:
    scaled = [name for name in draft.states if name not in draft.angles]
    draft.units = {name: 10.0 ** int(draft.random.integers(-6, 7)) for name in scaled}
    if not draft.discrete:
        draft.units["t"] = 10.0 ** int(draft.random.integers(-3, 4))


Part = Callable[[Draft], None]
CORES: dict[Part, int] = {
    population: 3,
    food_web: 6,
    replicator: 2,
    epidemic: 1,
    reaction: 2,
    oscillator: 2,
    pendulum: 1,
    generations: 3,
    plane_map: 1,
}
"""Each with its weight."""
FEATURES: dict[Part, float] = {
    delay: 0.3,
    stiffness: 0.15,
    forcing: 0.2,
    angle: 0.12,
    events: 0.2,
    switch: 0.1,
    units: 0.5,
}
"""Each with its probability, in the order in which they are added."""


def fits(feature: Part, draft: Draft) -> bool:
    if feature is not units and sum(f.__name__ in draft.parts for f in FEATURES) >= MOST_FEATURES:
        return False
    if draft.discrete:
        return feature in (delay, angle, units)
    return not (draft.has_total and feature in (events, switch))


def compose(seed: int, number: int) -> Draft:
    draft = Draft(np.random.default_rng([seed, number]))
    weights = np.array(list(CORES.values()))
    core = list(CORES)[draft.random.choice(len(CORES), p=weights / weights.sum())]
    draft.parts.append(core.__name__)
    core(draft)
    for feature, probability in FEATURES.items():
        if draft.chance(probability) and fits(feature, draft):
            draft.parts.append(feature.__name__)
            feature(draft)
    return draft


def files(draft: Draft) -> tuple[str, str]:
    """The text of a model's Python file, to be saved as model.py, and of a grid file for it."""
    params = {name: _value(draft, name, draft.number(*span)) for name, span in draft.ranges.items()}
    lines = ['model = "model.py"', "", "[grid]"]
    for name in draft.random.choice(list(draft.ranges), 2, replace=False):
        low, high = draft.ranges[name]
        quarter = (high - low) / 4
        ends = draft.number(low, low + quarter), draft.number(high - quarter, high)
        start, stop = (_value(draft, name, end) for end in ends)
        lines.append(f"{name} = {{ start = {start}, stop = {stop}, num = {SIDE} }}")
    return _python(draft, params), "\n".join([*lines, ""])


def _value(draft: Draft, name: str, value: float) -> float:
    """A parameter's value in the model's units."""
    return float(f"{value * draft.units.get('t', 1):.4g}") if name in ("tau", "T") else value


def _python(draft: Draft, params: dict[str, float]) -> str:
    def bare(formula: str, name: str) -> str:
        return f"{formula} / {draft.units[name]:g}" if name in draft.units else formula

    def in_units(formula: str, name: str, per_time: bool = False) -> str:
        unit = draft.units.get(name, 1) / (draft.units.get("t", 1) if per_time else 1)
        return formula if math.isclose(unit, 1) else f"{unit:g} * ({formula})"

    def function(name: str, arguments: str, result: str, terms: dict[str, str]) -> list[str]:
        names = {"t": bare("t", "t")} if draft.forced and "t" in draft.units else {}
        names |= {x: bare(f"u.{x}", x) for x in draft.states}
        names |= {x: bare(f"p.{x}", "t" if x in ("tau", "T") else "") for x in params}
        body = [f"    {key} = {formula}" for key, formula in (names | terms).items()]
        return [f"def {name}({arguments}):", *body, f"    return {result}", "", ""]

    def late(formula: str) -> str:
        for name in draft.states:
            formula = formula.replace(f"past.tau.{name}", bare(f"past.tau.{name}", name))
        return formula

    lines, declared = ["import jax.numpy as jnp", "", "import sweeps", "", ""], []
    for condition, name, jump in draft.events:
        lines += function("jump", "t, u, p", f'{{"{name}": {in_units(jump, name)}}}', {})
        lines += function("condition", "t, u, p", condition, {}) if condition else []
        declared.append("sweeps.when(condition, jump)" if condition else 'sweeps.every("T", jump)')
    options = {
        "states": {x: float(f"{u * draft.units.get(x, 1):.4g}") for x, u in draft.states.items()},
        "params": params,
        "signed": tuple(draft.signed),
        "angles": tuple(draft.angles),
        "delays": ("tau",) * ("tau" in params),
        "forcing_period": "T" * draft.forced,
        "discrete": draft.discrete,
    }
    lines += ["@sweeps.model(", *(f"    {key}={x!r}," for key, x in options.items() if x)]
    lines += [f"    events=[{', '.join(declared)}],"] * bool(declared) + [")"]
    rates = (in_units(late(rate), name, per_time=True) for name, rate in draft.rates.items())
    result = "(\n" + "".join(f"        {rate},\n" for rate in rates) + "    )"
    terms = {f"{name}_": late(formula) for name, formula in draft.seen.items()} | draft.terms
    lines += function("composed", "t, u, p" + ", past" * ("tau" in params), result, terms)
    return "\n".join(lines[:-1])
