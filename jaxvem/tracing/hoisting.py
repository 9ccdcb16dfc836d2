"""This module hoists the numeric literals out of a traced program, to make them arguments.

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


def hoist_literals(program: ClosedJaxpr) -> tuple[Jaxpr, list[Any]]:
    """Return the program with its literals and constants as leading arguments, and their values.

    This descends into conditionals and into jitted functions other than jaxvem's, but not into
    loops.
    """
    hoister, jaxpr = _Hoister(), program.jaxpr
    results = hoister.inline(program, jaxpr.invars)
    inputs, unnamed = [*hoister.constants, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    hoisted = Jaxpr([], inputs, results, hoister.eqns, jaxpr.effects, unnamed)
    return hoisted, list(hoister.constants.values())


def is_defined_in(program: ClosedJaxpr, package_file: str) -> bool:
    """Tell whether a traced function comes from the folder that holds this file.

    Callers pass a file of JAX or of jaxvem, to tell those packages' functions from a user's.
    """
    source = program.jaxpr.debug_info.func_filename
    return source is not None and Path(source).is_relative_to(Path(package_file).parent)


class _Hoister:
    """This copies a program with fresh variables, and collects its literals and constants."""

    def __init__(self) -> None:
        self.constants: dict[Var, Any] = {}
        self.eqns: list[JaxprEqn] = []

    def inline(self, program: ClosedJaxpr, arguments: Sequence[Atom]) -> list[Atom]:
        """Append a program's equations, applied to these arguments, and return its results."""
        jaxpr = program.jaxpr
        constants = map(self._add_constant, jaxpr.constvars, program.consts)
        names = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def translate(atom: Atom) -> Atom:
            """Return the copy's variable for an atom. A numeric literal becomes a new constant."""
            if isinstance(atom, Var):
                return names[atom]
            dtype = getattr(atom.aval, "dtype", bool)
            if not jnp.issubdtype(dtype, jnp.number):
                return atom
            return self._add_constant(atom, np.asarray(atom.val, dtype))

        for eqn in jaxpr.eqns:
            results = self._append(eqn, list(map(translate, eqn.invars)))
            names.update(zip(eqn.outvars, results, strict=True))
        return list(map(translate, jaxpr.outvars))

    def _add_constant(self, like: Atom, value: object) -> Var:
        """Return a new variable of the same type as ``like``, and record its value."""
        self.constants[variable := Var(like.aval)] = value
        return variable

    def _append(self, eqn: JaxprEqn, operands: list[Atom]) -> Sequence[Atom]:
        """Append one equation with new operands, and return its results."""
        name, parameters = eqn.primitive.name, eqn.params
        if name == "jit" and not is_defined_in(parameters["jaxpr"], PACKAGE_FILE):
            return self.inline(parameters["jaxpr"], operands)
        if name == "cond":
            branches, constants = self._hoist_cond(parameters["branches"])
            parameters = parameters | {"branches": tuple(branches)}
            operands = [*operands, *constants]
        results = [Var(result.aval) for result in eqn.outvars]
        self.eqns.append(eqn.replace(invars=operands, outvars=results, params=parameters))
        return results

    def _hoist_cond(self, branches: Sequence[ClosedJaxpr]) -> tuple[list[ClosedJaxpr], list[Var]]:
        """Hoist the constants out of the branches of a conditional.

        All branches must have the same arguments, so each takes the constants of all of them, after
        its own arguments. Return the new branches, and the variables to pass for those constants.
        """
        hoisted = [hoist_literals(branch) for branch in branches]
        inner = [v for jaxpr, values in hoisted for v in jaxpr.invars[: len(values)]]
        outer = list(map(self._add_constant, inner, (v for _, values in hoisted for v in values)))
        extended = [j.replace(invars=[*j.invars[len(values) :], *inner]) for j, values in hoisted]
        return [ClosedJaxpr(jaxpr, []) for jaxpr in extended], outer
