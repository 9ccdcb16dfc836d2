"""Hoisting the numbers out of a traced program.

JAX writes Python numbers into a program as literals, so each value in a sweep would be compiled
anew, and the kernels would stay in memory.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

Atom = Var | Literal

PACKAGE_FILE = str(Path(__file__).parents[1] / "__init__.py")


def without_literals(program: ClosedJaxpr) -> tuple[Jaxpr, list[Any]]:
    """Return the program with its numbers and constants as its first arguments, and their values.

    It reaches into the user's own jitted functions and conditionals, but not into loops.
    """
    rewrite, jaxpr = _Rewrite(), program.jaxpr
    results = rewrite.inline(program, jaxpr.invars)
    inputs, unnamed = [*rewrite.constants, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    hoisted = Jaxpr([], inputs, results, rewrite.steps, jaxpr.effects, unnamed)
    return hoisted, list(rewrite.constants.values())


def is_defined_in(program: ClosedJaxpr, package_file: str) -> bool:
    """Tell whether a traced function comes from the folder that holds this file."""
    source = program.jaxpr.debug_info.func_filename
    return source is not None and Path(source).is_relative_to(Path(package_file).parent)


class _Rewrite:
    """A program that is being written out again, with fresh variables."""

    def __init__(self) -> None:
        self.constants: dict[Var, Any] = {}
        self.steps: list[JaxprEqn] = []

    def inline(self, program: ClosedJaxpr, arguments: Sequence[Atom]) -> list[Atom]:
        """Append a program's steps, and return its results."""
        jaxpr = program.jaxpr
        constants = map(self._constant, jaxpr.constvars, program.consts)
        names = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def renamed(atom: Atom) -> Atom:
            if isinstance(atom, Var):
                return names[atom]
            dtype = getattr(atom.aval, "dtype", bool)
            if not jnp.issubdtype(dtype, jnp.number):
                return atom
            return self._constant(atom, np.asarray(atom.val, dtype))

        for step in jaxpr.eqns:
            results = self._append(step, list(map(renamed, step.invars)))
            names.update(zip(step.outvars, results, strict=True))
        return list(map(renamed, jaxpr.outvars))

    def _constant(self, like: Atom, value: object) -> Var:
        self.constants[variable := Var(like.aval)] = value
        return variable

    def _append(self, step: JaxprEqn, operands: list[Atom]) -> Sequence[Atom]:
        name, parameters = step.primitive.name, step.params
        if name == "jit" and not is_defined_in(parameters["jaxpr"], PACKAGE_FILE):
            return self.inline(parameters["jaxpr"], operands)
        if name == "cond":
            branches, constants = self._branches(parameters["branches"])
            parameters, operands = parameters | {"branches": branches}, [*operands, *constants]
        results = [Var(result.aval) for result in step.outvars]
        self.steps.append(step.replace(invars=operands, outvars=results, params=parameters))
        return results

    def _branches(
        self, branches: Sequence[ClosedJaxpr]
    ) -> tuple[tuple[ClosedJaxpr, ...], list[Var]]:
        """Give every branch the numbers of all as further arguments, and return those too."""
        hoisted = [without_literals(branch) for branch in branches]
        inner = [v for jaxpr, values in hoisted for v in jaxpr.invars[: len(values)]]
        outer = list(map(self._constant, inner, (v for _, values in hoisted for v in values)))
        extended = (
            jaxpr.replace(invars=[*jaxpr.invars[len(values) :], *inner])
            for jaxpr, values in hoisted
        )
        return tuple(ClosedJaxpr(jaxpr, []) for jaxpr in extended), outer
