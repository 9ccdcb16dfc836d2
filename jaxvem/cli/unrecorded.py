"""This module checks a case against the results in a checkpoint that has no record of its case.

Release 0.2 wrote such checkpoints. The checks use only identities that hold to round-off.
"""

import math
from dataclasses import replace

import numpy as np

from jaxvem.cases.case import Case
from jaxvem.cases.meshing import match_name
from jaxvem.cases.table import dotted_key
from jaxvem.cli.checkpoint import CaseRecord, rectangle_weights
from jaxvem.physics.conditions import Inflow, Windkessel
from jaxvem.results.run import Run
from jaxvem.results.wall_averages import step_weights

TOLERANCE = 1e-8  # the relative tolerance between two ways to compute one number
ROUND_OFF = 1e-12  # the relative round-off error of a long sum
SIGNIFICANCE = 1e5  # a sum must exceed its round-off by this factor to reveal its terms
# Rates are checked at this many steps, to this fraction of the largest rate. A jump is sought
# within this fraction of the run's duration.
MAX_STEPS_CHECKED, RATE_TOLERANCE, JUMP_WIDTH = 20, 1e-4, 1e-8


def detect_changes(case: Case, run: Run) -> list[str]:
    """Return the keys whose values contradict the run's results. The meshes must be the same."""
    if run.final.degree != case.degree:
        return ["degree"]
    if names := case.source.table("terms").values:  # release 0.2 had no terms
        return [dotted_key(("terms", name)) for name in names]
    changed, flow = [] if _viscosity_matches(case, run) else ["physics.viscosity"], case.flow
    for key in case.source.values["boundary"]:
        condition = flow.boundary[name := match_name(key, case.mesh)]
        if isinstance(condition, Windkessel) != (name in run.history.capacitors):
            changed.append(dotted_key(("boundary", key, "type")))
        elif isinstance(condition, Inflow) and name != "*" and not _rates_match(case, run, name):
            changed.append(dotted_key(("boundary", key, "rate")))
    return changed


def infer_record(case: Case, run: Run) -> CaseRecord:
    """Return the case's record, less any probe or averaging start that the run cannot confirm."""
    record, earlier = CaseRecord.of(case), run.observed["steps"]["probes"]
    probes = {n: x for n, x in case.probes.items() if n in earlier and _probe_matches(run, n, x)}
    average_from = record.average_from if _means_match(run, record.average_from) else math.nan
    return record._replace(probes=probes, average_from=average_from)


def _viscosity_matches(case: Case, run: Run) -> bool:
    """Return whether a constant viscosity ν reproduces the final dissipation, ∫ 2ν ε:ε.

    A viscosity that is a function, or a flow with a resistance, cannot be checked and is accepted.
    """
    flow, outputs = case.flow_at(run.times[-1]), run.final.outputs
    if callable(flow.viscosity) or flow.resistance is not None:
        return True
    gradient = np.asarray(outputs.polynomials.gradient)  # in orthonormal bases
    squares = ((gradient + gradient.swapaxes(1, 2)) ** 2).sum(axis=(1, 2, 3)) / 2
    weights = np.asarray(flow.viscosity) * np.asarray(outputs.volumes)
    scale = weights @ (gradient**2).sum(axis=(1, 2, 3))
    return bool(abs(weights @ squares - outputs.dissipation) <= TOLERANCE * scale)


def _rates_match(case: Case, run: Run, name: str) -> bool:
    """Return whether an inflow's rate matches its recorded flux at a sample of the steps.

    The sample includes the last step. Where the rate jumps, as a table may when it repeats, the
    value on either side is accepted.
    """
    rates = -run.observed["steps"]["boundaries"][name]["flux"]
    for step in np.unique(np.linspace(0, len(rates) - 1, MAX_STEPS_CHECKED).astype(int)):
        t, shift = run.times[step + 1], JUMP_WIDTH * (run.times[-1] - run.times[0])
        conditions = (case.flow_at(t + side).boundary[name] for side in (0, shift, -shift))
        tolerance = RATE_TOLERANCE * abs(rates).max()
        if not any(abs(one.rate - rates[step]) <= tolerance for one in conditions):  # type: ignore[attr-defined]
            return False
    return True


def _probe_matches(run: Run, name: str, point: list[float]) -> bool:
    """Return whether a probe's last recorded values match the final solution at ``point``."""
    values, outputs = run.observed["steps"]["probes"][name], run.final.outputs
    errors = (
        (run.final.velocity(point) - values["velocity"][-1], outputs.nodes),
        (run.final.pressure(point) - values["pressure"][-1], outputs.polynomials.pressure),
    )
    return all(abs(error).max() <= TOLERANCE * abs(scale).max() for error, scale in errors)


def _means_match(run: Run, average_from: float) -> bool:
    """Return whether the stored time integrals start at ``average_from``.

    Each boundary's mean of the integrated pressure must equal Σ wₙ pₙ, where pₙ is its mean
    pressure at step n and w holds the weights of the checkpoint's rule. If the pressures are too
    small to distinguish one start from another, the result is false, unless the integrals are zero.
    """
    if not run.observed["integrals"]:
        return False
    final, integrals = run.final, run.observed["integrals"]["pressure"]
    boundaries = run.observed["steps"]["boundaries"]
    weights = rectangle_weights(times := np.asarray(run.times), average_from)
    if "walls" in run.observed:
        weights = np.asarray(step_weights(times, average_from, times[-1]))
    pressures = np.array([values["pressure"] for values in boundaries.values()])
    integrated = replace(final, arrays=final.outputs._replace(pressures=integrals))
    totals = np.array([integrated.mean_pressure(name) for name in boundaries])
    sizes = abs(pressures).max(axis=0)
    tolerance = ROUND_OFF * (abs(integrals).max() + sizes @ weights)
    is_significant = sizes @ weights > SIGNIFICANCE * tolerance
    is_at_rest = not any(values.any() for values in run.observed["integrals"].values())
    error = abs(pressures @ weights - totals).max()
    return bool(error <= tolerance and (is_significant or is_at_rest))
