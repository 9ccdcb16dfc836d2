"""Functions as pytrees: a program, which keys compilations, and the values that it closes over."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxvem.arrays.types import AnyArray
from jaxvem.tracing.hoisting import is_defined_in, without_literals
from jaxvem.tracing.pytrees import register_fields


class Program:
    """A traced function. Equal programs share their compilations, whatever they close over."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        self.key: Hashable = _structure(jaxpr)
        try:
            hash(self.key)
        except TypeError:  # a parameter that cannot be compared makes the program unique
            self.key = object()

    def reads_arguments(self, first: int) -> bool:
        """Tell whether a result depends on an argument from this one on."""
        varying = dependents(self.jaxpr, first)
        return any(isinstance(atom, Var) and atom in varying for atom in self.jaxpr.outvars)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key


def _structure(jaxpr: Jaxpr) -> Hashable:
    """List a program's steps, with each variable named by its order of appearance."""
    names = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(atom: Var | Literal) -> Hashable:
        value = np.asarray(atom.val).tobytes() if isinstance(atom, Literal) else names[atom]
        return value, atom.aval

    steps = []
    for step in jaxpr.eqns:
        steps.append((step.primitive, _parameters(step), tuple(map(name, step.invars))))
        names.update({var: len(names) + i for i, var in enumerate(step.outvars)})
    return tuple(steps), len(jaxpr.invars), tuple(map(name, jaxpr.outvars))


def _parameters(step: JaxprEqn) -> Hashable:
    """Return a step's parameters, with nested programs by their structure, not their identity."""

    def comparable(value: Any) -> Hashable:
        if isinstance(value, ClosedJaxpr) and not value.consts and step.primitive.name != "jit":
            return _structure(value.jaxpr)
        return tuple(map(comparable, value)) if isinstance(value, tuple) else value

    parameters = dict(step.params)
    if "jvp_jaxpr_fun" in parameters and is_defined_in(parameters["call_jaxpr"], jax.__file__):
        # The rule is a new object at each call, but those of JAX itself close over nothing.
        parameters["jvp_jaxpr_fun"] = parameters["call_jaxpr"].jaxpr.debug_info.func_src_info
    return tuple((name, comparable(value)) for name, value in parameters.items())


def dependents(jaxpr: Jaxpr, first: int) -> set[Var]:
    """Return the arguments from this one on, and all that follows from them or a side effect."""
    varying = set(jaxpr.invars[first:])
    for step in jaxpr.eqns:
        if _varies(step, varying):
            varying.update(step.outvars)
    return varying


def _varies(step: JaxprEqn, varying: set[Var]) -> bool:
    return bool(step.effects) or any(isinstance(a, Var) and a in varying for a in step.invars)


@register_fields(static=("program", "results"))
@dataclass(frozen=True)
class Staged:
    """A function of pytrees, with all that does not depend on them worked out already."""

    values: list[AnyArray]
    program: Program
    results: Any  # their tree

    def __call__(self, *arguments: object) -> Any:
        results = jax.core.eval_jaxpr(
            self.program.jaxpr, [], *self.values, *jax.tree.leaves(arguments)
        )
        return jax.tree.unflatten(self.results, results)


def staged(function: Callable[..., Any], *examples: object) -> Staged:
    """For a loop to call. XLA would not take a costly kernel out of the loop by itself."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, constants = without_literals(closed)
    varying = dependents(jaxpr, len(constants))
    fixed_steps = [step for step in jaxpr.eqns if not _varies(step, varying)]
    varying_steps = [step for step in jaxpr.eqns if _varies(step, varying)]
    used = [*(atom for step in varying_steps for atom in step.invars), *jaxpr.outvars]
    handed = list(dict.fromkeys(a for a in used if isinstance(a, Var) and a not in varying))
    unnamed = jaxpr.debug_info.with_unknown_names()
    before = Jaxpr([], jaxpr.invars[: len(constants)], handed, fixed_steps, debug_info=unnamed)
    inputs = [*handed, *jaxpr.invars[len(constants) :]]
    after = Jaxpr([], inputs, jaxpr.outvars, varying_steps, jaxpr.effects, debug_info=unnamed)
    values = jax.core.eval_jaxpr(before, [], *constants)
    return Staged(values, Program(after), jax.tree.structure(shapes))
