"""This module turns functions into pytrees: a static program, and the values it closes over."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxvem.arrays.types import AnyArray
from jaxvem.tracing.hoisting import hoist_literals, is_defined_in
from jaxvem.tracing.pytrees import register_fields


class Program:
    """This wraps a jaxpr and compares it by structure, so that equal ones share compilations."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        self.key: Hashable = _structural_key(jaxpr)
        try:
            hash(self.key)
        except TypeError:  # a parameter that cannot be compared makes the program unique
            self.key = object()

    def reads_arguments(self, first: int) -> bool:
        """Tell whether any result depends on an argument at position ``first`` or later.

        A program's leading arguments are the constants that were hoisted out of it. With their
        number as ``first``, this tells whether the traced function uses its own arguments at all. A
        larger value skips some of those too.

        Only the flow of data is followed, so ``0 * x`` depends on x. A result that comes from a
        side effect counts as dependent too.
        """
        varying = dependents(self.jaxpr, first)
        return any(isinstance(atom, Var) and atom in varying for atom in self.jaxpr.outvars)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key


def _structural_key(jaxpr: Jaxpr) -> Hashable:
    """Return a key that lists a program's equations, with variables numbered as they appear."""
    names = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(atom: Var | Literal) -> Hashable:
        """Identify a variable by its number, or a literal by its bytes, together with its type."""
        value = np.asarray(atom.val).tobytes() if isinstance(atom, Literal) else names[atom]
        return value, atom.aval

    eqns = []
    for eqn in jaxpr.eqns:
        eqns.append((eqn.primitive, _parameter_key(eqn), tuple(map(name, eqn.invars))))
        names.update({var: len(names) + i for i, var in enumerate(eqn.outvars)})
    return tuple(eqns), len(jaxpr.invars), tuple(map(name, jaxpr.outvars))


def _parameter_key(eqn: JaxprEqn) -> Hashable:
    """Return an equation's parameters, with nested programs compared by structure."""

    def comparable(value: Any) -> Hashable:
        """Replace a nested program by its key, unless it has constants or belongs to a ``jit``.

        Those programs are compared by identity.
        """
        if isinstance(value, ClosedJaxpr) and not value.consts and eqn.primitive.name != "jit":
            return _structural_key(value.jaxpr)
        return tuple(map(comparable, value)) if isinstance(value, tuple) else value

    parameters = dict(eqn.params)
    if "jvp_jaxpr_fun" in parameters and is_defined_in(parameters["call_jaxpr"], jax.__file__):
        # The rule is a new object at each call, but those of JAX itself close over nothing.
        parameters["jvp_jaxpr_fun"] = parameters["call_jaxpr"].jaxpr.debug_info.func_src_info
    return tuple((name, comparable(value)) for name, value in parameters.items())


def dependents(jaxpr: Jaxpr, first: int) -> set[Var]:
    """Return the variables that depend on a side effect or on an argument from ``first`` on.

    Those arguments are included.

    The other variables can be computed once, before those arguments are known. If the arguments are
    tangents, this also shows which results have a tangent that is always zero.
    """
    varying = set(jaxpr.invars[first:])
    for eqn in jaxpr.eqns:
        if _varies(eqn, varying):
            varying.update(eqn.outvars)
    return varying


def _varies(eqn: JaxprEqn, varying: set[Var]) -> bool:
    """Tell whether an equation has a side effect or reads one of these variables."""
    return bool(eqn.effects) or any(isinstance(a, Var) and a in varying for a in eqn.invars)


@register_fields(static=("program", "results"))
@dataclass(frozen=True)
class StagedFunction:
    """This is a traced function whose argument-independent part has already been evaluated."""

    values: list[AnyArray]  # the precomputed values, which are the first arguments of the program
    program: Program
    results: Any  # the tree structure of the results

    def __call__(self, *arguments: object) -> Any:
        """Evaluate the part of the function that depends on the arguments."""
        inputs = *self.values, *jax.tree.leaves(arguments)
        return self.results.unflatten(jax.core.eval_jaxpr(self.program.jaxpr, [], *inputs))


def stage_function(function: Callable[..., Any], *examples: object) -> StagedFunction:
    """Trace a function on example arguments, and evaluate all that does not depend on them.

    This is loop-invariant code motion for a function that a loop will call, since XLA would not
    move a costly kernel out of the loop by itself.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, constants = hoist_literals(closed)
    varying = dependents(jaxpr, len(constants))
    invariant_eqns = [eqn for eqn in jaxpr.eqns if not _varies(eqn, varying)]
    varying_eqns = [eqn for eqn in jaxpr.eqns if _varies(eqn, varying)]
    used = [*(atom for eqn in varying_eqns for atom in eqn.invars), *jaxpr.outvars]
    invariants = list(dict.fromkeys(a for a in used if isinstance(a, Var) and a not in varying))
    unnamed = jaxpr.debug_info.with_unknown_names()
    constant_vars, argument_vars = jaxpr.invars[: len(constants)], jaxpr.invars[len(constants) :]
    before = Jaxpr([], constant_vars, invariants, invariant_eqns, debug_info=unnamed)
    inputs = [*invariants, *argument_vars]
    after = Jaxpr([], inputs, jaxpr.outvars, varying_eqns, jaxpr.effects, debug_info=unnamed)
    values = jax.core.eval_jaxpr(before, [], *constants)
    return StagedFunction(values, Program(after), jax.tree.structure(shapes))
