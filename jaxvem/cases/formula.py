"""This module turns formulas into JAX functions by walking their syntax tree, without ``eval``."""

import ast
import math
import sys
import warnings
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool
from numpy.typing import ArrayLike

from jaxvem.errors import suggestion
from jaxvem.terms.pointwise import PointState

Formula = Callable[[Any], ArrayLike]  # a function of an array or tuple of the variables' values

Operation = Callable[..., Array]

# These limits on characters and nesting are well within those of Python's parser and JAX's tracer.
MAX_LENGTH, MAX_DEPTH = 2000, 100

COORDINATES = ("x", "y", "z")
# The formulas of a term may also use these variables. Each is a function of the flow at a point.
FLOW_VARIABLES: dict[str, Callable[[PointState], Array]] = {
    **{name: lambda at, i=i: at.u[i] for i, name in enumerate("uvw")},  # type: ignore[misc]
    **{
        f"d{name}d{axis}": lambda at, i=i, j=j: at.grad_u[i, j]  # type: ignore[misc]
        for i, name in enumerate("uvw")
        for j, axis in enumerate(COORDINATES)
    },
    "speed": lambda at: _norm(at.u),
    "rate": lambda at: _norm(at.grad_u + at.grad_u.T) / math.sqrt(2),  # √(2 ε:ε)
}
_CONSTANTS = {"pi": math.pi, "e": math.e}
_UNARY = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt abs sign floor ceil"
_FUNCTIONS: dict[str, tuple[Operation, int]] = {  # each function and its number of arguments
    **{name: (getattr(jnp, name), 1) for name in _UNARY.split()},
    "min": (jnp.minimum, 2),
    "max": (jnp.maximum, 2),
    "atan2": (jnp.atan2, 2),
    "hypot": (jnp.hypot, 2),
    "where": (jnp.where, 3),
}
_OPERATORS: dict[type, Operation] = {
    ast.Add: jnp.add,
    ast.Sub: jnp.subtract,
    ast.Mult: jnp.multiply,
    ast.Div: jnp.divide,
    ast.Mod: jnp.mod,
    ast.Pow: jnp.power,
    ast.UAdd: jnp.positive,
    ast.USub: jnp.negative,
    ast.Not: jnp.logical_not,
    ast.And: jnp.logical_and,
    ast.Or: jnp.logical_or,
    ast.Lt: jnp.less,
    ast.LtE: jnp.less_equal,
    ast.Gt: jnp.greater,
    ast.GtE: jnp.greater_equal,
}


def parse_formula(text: str, variables: tuple[str, ...] = COORDINATES) -> Formula:
    """Return the formula as a function of one sequence, which holds the ``variables`` in order.

    A comparison or logical operation evaluates to 1 or 0.
    """
    return _translate(*_parse_syntax_tree(text), variables, 0)


def names_in(text: str) -> set[str]:
    """Return the names of the variables, constants and functions that a formula uses.

    A formula of the flow is then given only the variables that it needs.
    """
    return {node.id for node in ast.walk(_parse_syntax_tree(text)[0]) if isinstance(node, ast.Name)}


def canonical_formula(text: str) -> str:
    """Return a normal form of a formula, independent of spaces, brackets and number formats.

    ``--resume`` compares these, so that a change of layout does not count as an edit. Text that
    cannot be parsed is returned unchanged.
    """
    try:
        tree, _ = _parse_syntax_tree(text)
    except ValueError:
        return text
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and type(node.value) is int:
            node.value = float(node.value)
    return ast.unparse(tree)


def _parse_syntax_tree(text: str) -> tuple[ast.expr, str]:
    """Return the tree of a formula, and the text that it was parsed from."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    if "#" in text:  # Python would drop the rest as a comment
        raise ValueError(f"The formula {text!r} has a '#'. Put comments outside its quotes.")
    source = " ".join(text.replace("^", "**").replace("−", "-").split())
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise ValueError(
            f"The formula {text!r} cannot be read: {getattr(error, 'msg', 'it is malformed')}. "
            "Write it like 2 * y * (1 - y)^2."
        ) from None
    return tree, source


def _translate(node: ast.expr, source: str, variables: tuple[str, ...], depth: int) -> Formula:
    """Return the function that evaluates ``node``, which lies ``depth`` levels into the tree.

    The formula's ``source`` text is used only in error messages.
    """
    if depth > MAX_DEPTH:
        raise ValueError(f"The formula nests more than {MAX_DEPTH} operations. Group its terms.")

    def compose(function: Operation, *operands: ast.expr) -> Formula:
        """Return the formula that applies ``function`` to the values of these operands."""
        parts = [_translate(operand, source, variables, depth + 1) for operand in operands]
        return lambda x: jnp.asarray(function(*(part(x) for part in parts)), float)

    match node:
        case ast.Constant(int() | float() as number) if abs(number) < 1e308:
            return lambda x: float(number)
        case ast.BinOp(base, ast.Pow(), ast.Constant(int() | float() as n)) if n in (2, 3, 4):
            # Repeated multiplication is far quicker than a general power.
            return compose(lambda value: jnp.asarray(value) ** int(n), base)
        case ast.Name(name) if name in variables:
            return lambda x: x[variables.index(name)]
        case ast.Name(name) if name in _CONSTANTS:
            return lambda x: _CONSTANTS[name]
        case ast.Name(name) if name in FLOW_VARIABLES:
            raise ValueError(
                f"The formula cannot use {name!r}, which depends on the flow. Use it in the value "
                'of a table [terms.NAME] with the type "body-force" or "stress".'
                + ' A viscosity with the type "shear-dependent" may use it too.'
                * (name == "rate")
            )
        case ast.Call(ast.Name(name), operands, []) if name in _FUNCTIONS:
            function, count = _FUNCTIONS[name]
            if len(operands) != count:
                raise ValueError(f"{name} takes {count} argument(s), not {len(operands)}.")
            return compose(function, *operands)
        case ast.Name(name) | ast.Call(ast.Name(name)):
            known = [*variables, *_CONSTANTS, *(f"{name}()" for name in _FUNCTIONS)]
            raise ValueError(
                f"The formula cannot use {name!r} in this way.{suggestion(name, known)} "
                f"It knows {', '.join(known)}."
            )
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return compose(_OPERATORS[type(operator)], operand)
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return compose(_OPERATORS[type(operator)], left, right)
        case ast.BoolOp(operator, operands):
            return compose(lambda *values: reduce(_OPERATORS[type(operator)], values), *operands)
        case ast.Compare(left, operators, rest) if all(type(o) in _OPERATORS for o in operators):
            return compose(partial(_compare, operators), left, *rest)
    raise ValueError(
        f"A formula cannot hold {ast.get_source_segment(source, node)!r}. Use finite numbers with "
        "a decimal point, x, y, z, functions, + - * / ^ %, < <= > >=, and, or and not."
    )


def _compare(operators: list[ast.cmpop], *values: ArrayLike) -> Bool[Array, ""]:
    """Evaluate a chain of comparisons, such as 0 < x <= 1."""
    links = zip(operators, values, values[1:], strict=False)
    return reduce(jnp.logical_and, (_OPERATORS[type(o)](a, b) for o, a, b in links))


def _norm(values: Array) -> Array:
    """Return the Euclidean norm, kept just above zero so that it has a derivative there."""
    return jnp.sqrt((values**2).sum() + sys.float_info.min)
