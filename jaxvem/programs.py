"""Functions as pytrees: a program, which keys compilations, and the values that it closes over."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from jaxvem.arrays import AnyArray
from jaxvem.tracing import register_fields


class Program:
    """A traced function. Equal programs share their compilations, whatever they close over."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        # The key lists the steps, with each variable named by its order of appearance.
        names = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def name(atom: Var | Literal) -> Hashable:
            value = np.asarray(atom.val).tobytes() if isinstance(atom, Literal) else names[atom]
            return value, atom.aval

        steps = []
        for step in jaxpr.eqns:
            steps.append(
                (step.primitive, tuple(step.params.items()), tuple(map(name, step.invars)))
            )
            names.update({var: len(names) + i for i, var in enumerate(step.outvars)})
        self.key: Hashable = tuple(steps), tuple(map(name, jaxpr.outvars))
        try:
            hash(self.key)
        except TypeError:  # a parameter that cannot be compared makes the program unique
            self.key = object()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key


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
    jaxpr, varying = closed.jaxpr, set(closed.jaxpr.invars)
    fixed_steps, varying_steps = [], []
    for step in jaxpr.eqns:
        if step.effects or any(isinstance(atom, Var) and atom in varying for atom in step.invars):
            varying.update(step.outvars)
            varying_steps.append(step)
        else:
            fixed_steps.append(step)
    used = [*(atom for step in varying_steps for atom in step.invars), *jaxpr.outvars]
    handed = list(dict.fromkeys(a for a in used if isinstance(a, Var) and a not in varying))
    unnamed = jaxpr.debug_info.with_unknown_names()
    before = Jaxpr([], jaxpr.constvars, handed, fixed_steps, debug_info=unnamed)
    inputs = [*handed, *jaxpr.invars]
    after = Jaxpr([], inputs, jaxpr.outvars, varying_steps, jaxpr.effects, debug_info=unnamed)
    values = jax.core.eval_jaxpr(before, [], *closed.consts)
    return Staged(values, Program(after), jax.tree.structure(shapes))
