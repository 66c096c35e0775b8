"""Converting libSBML's syntax trees of MathML into expressions."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import libsbml

from sweeps.formats.description import TIME, Expression, apply, call, name, number

AVOGADRO = 6.02214179e23  # as SBML fixes it
ZERO, UNITY = number(0), number(1)


def _by_ast_type(prefix: str, operations: Mapping[str, str]) -> dict[int, str]:
    """Key operations by libSBML's constants, as AST_FUNCTION_ABS, given their MathML names."""
    return {getattr(libsbml, f"AST_{prefix}{tag.upper()}"): op for tag, op in operations.items()}


_TRIGONOMETRY = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCAL = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _TRIGONOMETRY, strict=True))
_DIRECT = {
    **_by_ast_type("", {"plus": "add", "times": "mul", "divide": "div", "power": "pow"}),
    **_by_ast_type("LOGICAL_", {op: op for op in ("and", "or", "xor", "not")}),
    **_by_ast_type("FUNCTION_", {op: op for op in ("abs", "exp", "floor", "factorial")}),
    **_by_ast_type("FUNCTION_", {"ceiling": "ceil", "ln": "log", "power": "pow"}),
    **_by_ast_type("FUNCTION_", {"delay": "delay", "rate_of": "rate", "max": "max", "min": "min"}),
    **_by_ast_type("FUNCTION_", {op: op for op in _TRIGONOMETRY}),
    **_by_ast_type("FUNCTION_ARC", {op: f"a{op}" for op in _TRIGONOMETRY}),
}
_ONE_OVER = _by_ast_type("FUNCTION_", _RECIPROCAL)
_OF_ONE_OVER = _by_ast_type("FUNCTION_ARC", {tag: f"a{op}" for tag, op in _RECIPROCAL.items()})
_RELATIONS = _by_ast_type(
    "RELATIONAL_", {"eq": "eq", "neq": "ne", "lt": "lt", "leq": "le", "gt": "gt", "geq": "ge"}
)
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: number(math.e),
    libsbml.AST_CONSTANT_PI: number(math.pi),
    libsbml.AST_CONSTANT_TRUE: UNITY,
    libsbml.AST_CONSTANT_FALSE: ZERO,
    libsbml.AST_NAME_AVOGADRO: number(AVOGADRO),
    libsbml.AST_NAME_TIME: TIME,
}


class UnsupportedOperator(Exception):
    """An operator that is not known, or that has the wrong number of arguments."""


def expression(node: libsbml.ASTNode, renamed: Mapping[str, str]) -> Expression:
    """Convert a syntax tree. `renamed` gives the global names of a reaction's local parameters."""
    kind = node.getType()
    if kind in _CONSTANTS:
        return _CONSTANTS[kind]
    if kind == libsbml.AST_NAME:
        return name(renamed.get(node.getName(), node.getName()))
    if kind == libsbml.AST_REAL_E:  # libSBML's own product can be off in the last digit
        return number(float(f"{node.getMantissa():.17f}e{node.getExponent()}"))
    if node.isNumber():
        return number(node.getValue())
    args = []
    for child in _children(node):  # a comprehension would double the depth of Python's stack
        args.append(expression(child, renamed))
    if kind in _DIRECT:
        return apply(_DIRECT[kind], *args)
    if kind in _RELATIONS:
        return apply("and", *(apply(_RELATIONS[kind], a, b) for a, b in pairwise(args)))
    match kind, args:
        case libsbml.AST_FUNCTION, _:
            return call(node.getName(), *args)
        case libsbml.AST_FUNCTION_PIECEWISE, _:
            return _piecewise(args)
        case libsbml.AST_MINUS, [a]:
            return apply("neg", a)
        case libsbml.AST_MINUS, [a, b]:
            return apply("sub", a, b)
        case libsbml.AST_FUNCTION_ROOT, [a]:
            return apply("sqrt", a)
        case libsbml.AST_FUNCTION_ROOT, [degree, a]:
            return apply("pow", a, apply("div", UNITY, degree))
        case libsbml.AST_FUNCTION_LOG, [*base, a] if base in ([], [number(10)]):
            return apply("log10", a)
        case libsbml.AST_FUNCTION_LOG, [radix, a]:
            return apply("div", apply("log", a), apply("log", radix))
        case libsbml.AST_FUNCTION_QUOTIENT, [a, b]:
            return apply("trunc", apply("div", a, b))
        case libsbml.AST_FUNCTION_REM, [a, b]:
            return _remainder(a, b)
        case libsbml.AST_LOGICAL_IMPLIES, [a, b]:
            return apply("or", apply("not", a), b)
        case _, [a] if kind in _ONE_OVER:
            return apply("div", UNITY, apply(_ONE_OVER[kind], a))
        case _, [a] if kind in _OF_ONE_OVER:
            return apply(_OF_ONE_OVER[kind], apply("div", UNITY, a))
    raise UnsupportedOperator(f'"{node.getName() or "this operator"}" with {len(args)} arguments')


def _children(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """The arguments. libSBML stores a + b + c as (a + b) + c, which this undoes."""
    kind, tail = node.getType(), []
    chains = kind in (libsbml.AST_PLUS, libsbml.AST_TIMES)
    while chains and node.getNumChildren() == 2 and node.getChild(0).getType() == kind:
        tail.append(node.getChild(1))
        node = node.getChild(0)
    return [*map(node.getChild, range(node.getNumChildren())), *reversed(tail)]


def _remainder(a: Expression, b: Expression) -> Expression:
    """The remainder of a / b with the sign of `a`, as in C."""
    size = apply("abs", b)
    below = apply("neg", apply("mod", apply("neg", a), size))
    return apply("if", apply("lt", a, ZERO), below, apply("mod", a, size))


def _piecewise(args: Sequence[Expression]) -> Expression:
    if len(args) == 3 and args[1].op == "xor" and args[2].op == "sub":
        a, product = args[2].args  # libSBML and Antimony spell a % b in this way
        b = product.args[0] if product.args else ZERO
        up, down = (
            apply("sub", a, apply("mul", b, apply(op, apply("div", a, b))))
            for op in ("ceil", "floor")
        )
        signs = apply("xor", *(apply("and", apply("lt", x, ZERO)) for x in (a, b)))
        if list(args) == [up, signs, down]:
            return _remainder(a, b)
    formula = args[-1] if len(args) % 2 else number(math.nan)
    for value, test in reversed(list(zip(args[::2], args[1::2], strict=False))):
        formula = apply("if", test, value, formula)
    return formula


def subexpressions(formula: Expression) -> Iterator[Expression]:
    """Yield a formula and all formulas within it. A shared one is yielded once."""
    stack, seen = [formula], set()
    while stack:
        if id(part := stack.pop()) not in seen:
            seen.add(id(part))
            stack += part.args
            yield part


def without_factor(formula: Expression, factor: str) -> Expression | None:
    """The formula divided by a name, or None unless the name is one of its explicit factors."""
    op, args, value, line = formula
    if op == "name":
        return UNITY if value == factor else None
    for i, arg in enumerate(args if op == "mul" else args[:1] if op in ("div", "neg") else ()):
        if (rest := without_factor(arg, factor)) is not None:
            return apply(op, *args[:i], rest, *args[i + 1 :], line=line)
    return None
