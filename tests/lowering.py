"""This module inspects JAX programs: their compilations, their loops and their scatters."""

from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxvem.compilation.loop import run_traced


def inner_programs(step):
    """Return the closed or open jaxprs that a step calls."""
    if step.primitive.name == "over_tiles":
        shapes = (jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in step.invars)
        return [jax.make_jaxpr(partial(run_traced, **step.params))(*shapes)]
    leaves = jax.tree.leaves(step.params, lambda value: hasattr(value, "eqns"))
    return [leaf for leaf in leaves if hasattr(leaf, "eqns")]


def waits_for_the_host(program, scopes=""):
    """Yield each branch and loop of unknown length: its kind, its scopes, and the count inside."""
    for step in program.eqns:
        path = f"{scopes}/{step.source_info.name_stack}"
        inside = [one for inner in inner_programs(step) for one in waits_for_the_host(inner, path)]
        if step.primitive.name in ("while", "cond"):
            yield step.primitive.name, path, len(inside)
        yield from inside


def with_scatters_counted(record, program, *arguments):
    """Evaluate a jaxpr, and record the most values that each scatter adds to one address."""
    jaxpr, run = getattr(program, "jaxpr", program), partial(with_scatters_counted, record)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(inputs, [*getattr(program, "consts", ()), *arguments], strict=True))

    def read(atom):
        return atom.val if isinstance(atom, Literal) else values[atom]

    for step in jaxpr.eqns:
        operands = [*map(read, step.invars)]
        if step.primitive.name == "scatter-add":
            ones = jnp.zeros(operands[0].shape, np.int32), operands[1]
            numbers, mode = step.params["dimension_numbers"], step.params["mode"]
            counts = lax.scatter_add(
                *ones, jnp.ones(operands[2].shape, np.int32), numbers, mode=mode
            )
            place = f"{step.source_info.name_stack} {operands[2].shape} to {operands[0].shape}"
            jax.debug.callback(partial(record, place), counts.max(initial=0))
        values.update(zip(step.outvars, _results(run, step, operands), strict=True))
    return [*map(read, jaxpr.outvars)]


def _results(run, step, operands):
    name, params = step.primitive.name, step.params
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: run(params["cond_jaxpr"], *operands[:first], *carry)[0],
            lambda carry: run(params["body_jaxpr"], *operands[first:second], *carry),
            operands[second:],
        )
    if name == "cond":
        return lax.switch(operands[0], [partial(run, b) for b in params["branches"]], *operands[1:])
    if name == "scan":
        return _scanned(partial(run, params["jaxpr"]), step, operands)
    if name == "custom_linear_solve":
        lengths = params["const_lengths"]
        own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
        return run(params["jaxprs"].solve, *own, *operands[sum(lengths) :])
    # The inner program of a scatter or of a reduction only combines two values.
    if not name.startswith(("scatter", "reduce")) and (inner := inner_programs(step)):
        return run(*inner, *operands)
    results = step.primitive.bind(*operands, **params)
    return results if step.primitive.multiple_results else [results]


def _scanned(body, step, operands):
    """Run a scan. Its stacked operands and results are those with one more axis than the body's."""
    jaxpr = step.params["jaxpr"]
    whole = sum(a.aval.shape == b.shape for a, b in zip(step.invars, jaxpr.in_avals, strict=True))
    carried = sum(
        a.aval.shape == b.shape for a, b in zip(step.outvars, jaxpr.out_avals, strict=True)
    )

    def once(carry, own):
        results = body(*operands[: whole - carried], *carry, *own)
        return results[:carried], results[carried:]

    options = {name: step.params[name] for name in ("length", "reverse")}
    carry, stacked = lax.scan(once, operands[whole - carried : whole], operands[whole:], **options)
    return [*carry, *stacked]


@contextmanager
def compilations():
    """Collect the names of the programs that JAX compiles, or loads from its cache."""
    names = []

    def listen(event, _, **facts):
        if event.endswith("backend_compile_duration"):
            names.append(str(facts["fun_name"]))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
