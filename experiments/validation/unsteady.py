"""This module validates unsteady flows: Taylor-Green, Womersley, a Windkessel and backflow."""

from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import jv

import jaxvem as vem
from experiments.validation.fluids import LENGTH, LIMIT, QUARTER, quarter_pipe
from experiments.validation.records import Record, at_most, close_to, peak, published, recorded_run

RADII = np.linspace(0, 0.95, 20)  # the radii at which Womersley's profile is compared
_PERIOD = np.linspace(0, 2 * np.pi, 161)


def taylor_green(n: int, progress: bool) -> Record:
    """Check the peak dissipation at Re = 100, in an eighth of the box between symmetry planes."""

    def start(x: jax.Array) -> jax.Array:
        sine, cosine = jnp.sin(x), jnp.cos(x)
        return cosine[2] * jnp.array([sine[0] * cosine[1], -cosine[0] * sine[1], 0])

    run, record = recorded_run(
        vem.NavierStokes(0.01, {"*": vem.Symmetry()}),
        vem.Space(vem.cube_mesh(n, ((0, 0, 0), (np.pi,) * 3))),
        np.linspace(0, 7, 71),
        initial=start,
        observe=lambda solution, t: (solution.dissipation() / np.pi**3, solution.divergence_norm()),
        tolerance=1e-6,
        progress=progress,
    )
    (dissipation, divergence), reference = run.observed, published("taylor-green")
    when, greatest = peak(run.times[1:], dissipation)
    record["checks"] = [
        close_to("peak dissipation", greatest, reference["peak dissipation"], 0.02),
        close_to("its time", when, reference["time"], 0.2 / reference["time"]),
        at_most("divergence", divergence.max(), 1e-12),
    ]
    return record | {"times": run.times[1:].tolist(), "dissipation": dissipation.tolist()}


def womersley_profile(number: float, radius_squared: jax.Array) -> jax.Array:
    """Return the complex velocity amplitude under the pressure gradient −cos t.

    It is −i (1 − J₀(i^(3/2) α r) / J₀(i^(3/2) α)), for the Womersley number α. JAX has no J₀, so
    this sums its series.
    """
    square = -1j * number**2
    terms = [(-square / 4) ** m / factorial(m) ** 2 for m in range(30)]
    return -1j * (1 - jnp.polyval(jnp.array(terms[::-1]), radius_squared) / sum(terms))


def womersley(number: float, progress: bool) -> Record:
    """Check one period in the pipe. Each error is a maximum, relative to the exact maximum."""

    def flow(t: jax.Array) -> vem.Stokes:
        ends = {"xmin": vem.Outflow(LENGTH * jnp.cos(t)), "xmax": vem.Outflow()}
        return vem.Stokes(number**-2, QUARTER | ends | {"wall": vem.NoSlip()})

    probes = np.c_[np.full(len(RADII), LENGTH / 2), 0.6 * RADII, 0.8 * RADII]
    run, record = recorded_run(
        flow,
        quarter_pipe(),
        _PERIOD,
        initial=lambda x: jnp.array([womersley_profile(number, x[1:] @ x[1:]).real, 0, 0]),
        observe=lambda solution, t: (4 * solution.flux("xmax"), solution.velocity(probes)[:, 0]),
        progress=progress,
    )
    root, phase = 1j**1.5 * number, np.exp(1j * _PERIOD[1:])
    rate = (-1j * np.pi * (1 - 2 * jv(1, root) / (root * jv(0, root))) * phase).real
    profile = np.outer(phase, -1j * (1 - jv(0, root * RADII) / jv(0, root))).real
    record["checks"] = [
        at_most(f"error of the {name}", abs(ours - exact).max() / abs(exact).max(), LIMIT)
        for name, ours, exact in zip(
            ("flow rate", "velocity"), run.observed, (rate, profile), strict=True
        )
    ]
    return record | {"ours": run.observed[1][19::20].tolist(), "exact": profile[19::20].tolist()}


def windkessel(progress: bool) -> Record:
    """Check the outlet's pressure under the inflow 1 + sin t, from an empty capacitor."""
    proximal, capacitance, distal = 10.0, 0.02, 100.0

    def flow(t: jax.Array) -> vem.NavierStokes:
        outlet = vem.Windkessel(proximal, capacitance, distal)
        ends = {"xmin": vem.Inflow(1 + jnp.sin(t)), "xmax": outlet, "wall": vem.NoSlip()}
        return vem.NavierStokes(0.1, QUARTER | ends)

    run, record = recorded_run(
        flow,
        quarter_pipe(),
        _PERIOD[::2],
        observe=lambda solution, t: solution.mean_pressure("xmax"),
        progress=progress,
    )
    t, delay = _PERIOD[2::2], distal * capacitance
    wave = distal / (1 + 1j * delay)
    capacitor = distal + (wave * np.exp(1j * t)).imag - (distal + wave.imag) * np.exp(-t / delay)
    exact = capacitor + proximal * (1 + np.sin(t))
    error = abs(run.observed - exact).max() / abs(exact).max()
    return record | {"checks": [at_most("error of the pressure", error, LIMIT)]}


def leaving_vortex(progress: bool) -> Record:
    """Check that a vortex leaves the outlet at Re = 1000 only with backflow stabilisation.

    The vortex swirls at three times the stream's speed.
    """

    def start(x: jax.Array) -> jax.Array:
        arm = (x - jnp.array([1.0, 0.5, 0])) * jnp.array([1, 1, 0]) / 0.12
        swirl = 3 * jnp.exp((1 - arm @ arm) / 2)
        return jnp.array([1 - swirl * arm[1], swirl * arm[0], 0])

    def energies(backflow: float | None) -> tuple[np.ndarray, Record]:
        ends = {"xmin": vem.Velocity((1, 0, 0)), "xmax": vem.Outflow(backflow=backflow)}
        run, record = recorded_run(
            vem.NavierStokes(1e-3, ends | {"*": vem.Symmetry()}),
            space,
            np.linspace(0, 1.2, 81),
            initial=start,
            observe=lambda solution, t: solution.integrate(lambda x, u, *_: u @ u),
            tolerance=1e-6,
            progress=progress,
            throw=False,
        )
        return np.asarray(run.observed) / float(space.mesh.volume), record

    space = vem.Space(vem.cube_mesh((30, 20, 1), ((0, 0, 0), (1.5, 1, 0.05))))
    (damped, record), (undamped, failure) = energies(None), energies(0.0)
    record["checks"] = [
        at_most("greatest energy over the first", damped.max() / damped[0], 1.001),
        close_to("last energy over the stream's", damped[-1], 1.0, 0.05),
        at_most("steps completed without damping", failure["steps"], record["steps"] - 1),
    ]
    return record | {"damped": damped.tolist(), "undamped": undamped[: failure["steps"]].tolist()}
