"""These tests compare the TAWSS and the OSI with those of exact oscillating flows."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import jaxvem as vem
from tests.flows import approx, relative

# Womersley's flow between the planes y = ±1, driven by the force STEADY + cos 2πt, at α = 2.5.
STEADY, WAVENUMBER = 0.2, np.sqrt(2j * np.pi)
AMPLITUDE = abs(np.tanh(WAVENUMBER) / WAVENUMBER)  # the wall shear is STEADY plus this wave
TAWSS = 2 / np.pi * (np.sqrt(AMPLITUDE**2 - STEADY**2) + STEADY * np.arcsin(STEADY / AMPLITUDE))
OSI = (1 - STEADY / TAWSS) / 2
EVEN = np.linspace(0, 1.25, 81)
TIMES = EVEN + 0.08 * np.sin(2 * np.pi * EVEN)  # the longest step is three times the shortest
START = TIMES[-1] - 1  # this is inside a step


@cache
def channel():
    return vem.Space(vem.cube_mesh((1, 24, 1), ((0, -1, 0), (0.1, 1, 0.1))))


def womersley(steady):
    def initial(x):
        wave = (1 - jnp.cosh(WAVENUMBER * x[1]) / np.cosh(WAVENUMBER)) / WAVENUMBER**2
        return jnp.array([steady * (1 - x[1] ** 2) / 2 + wave.real, 0, 0])

    def flow(t):
        sides = dict.fromkeys(("xmin", "xmax"), vem.Outflow())
        sides |= dict.fromkeys(("zmin", "zmax"), vem.Symmetry())
        force = jnp.array([steady + jnp.cos(2 * np.pi * t), 0, 0])
        return vem.Stokes(1.0, sides | {"*": vem.NoSlip()}, force)

    return vem.evolve(flow, channel(), TIMES, initial=initial, observe=vem.observe_walls)


@pytest.fixture(scope="module")
def run():
    return womersley(STEADY)


def with_shear(run, times, shear):
    """Return a run whose first boundary face has the stress ``shear(t)``, and the others none."""
    shears = jnp.zeros((len(times) - 1, *run.observed["wall shear"].shape[1:]))
    shears = shears.at[:, 0].set(jax.vmap(shear)(jnp.asarray(times[1:])))
    observed = {"wall shear": shears, "wall pressure": jnp.zeros(shears.shape[:2])}
    return replace(run, times=times, observed=observed)


def first_face(walls):
    name = walls.mesh.boundary_names[walls.mesh.face_labels[walls.mesh.topology.boundary_faces[0]]]
    return jnp.stack([walls.tawss(name)[0], walls.osi(name)[0]])


def test_womersley_flow_has_its_exact_averages(run):
    walls = run.wall_averages(START)
    for name in "ymin", "ymax":
        assert relative(walls.tawss(name), TAWSS) < 0.005
        assert abs(walls.osi(name) - OSI).max() < 0.002
        assert relative(walls.wall_shear(name), [STEADY, 0, 0]) < 0.005
    assert walls.tawss("zmin").shape == (24,) and not walls.tawss("zmin").any()
    assert not walls.osi("zmin").any()
    assert walls.mean_tawss("ymin") == approx(TAWSS, rel=0.005)


def test_the_averages_have_their_exact_derivatives_through_a_run():
    def indices(steady):
        walls = womersley(steady).wall_averages(START)
        return walls.mean_tawss("ymin") + walls.osi("ymax")[0]

    slope = 2 / np.pi * np.arcsin(STEADY / AMPLITUDE)
    exact = slope + (STEADY * slope - TAWSS) / TAWSS**2 / 2
    found = jax.grad(indices)(STEADY)
    assert found == approx((indices(STEADY + 1e-4) - indices(STEADY - 1e-4)) / 2e-4, rel=1e-4)
    # The derivative of |τ| jumps at each of two reversals, which are known only to a step.
    assert found == approx(exact, abs=2 * np.diff(TIMES).max() * (1 + STEADY / TAWSS**2 / 2))


def turning(t):
    return jnp.array([0.3 + jnp.sin(5 * t), 0.5 * jnp.cos(3 * t), t])


def test_any_window_of_any_steps_is_of_the_second_order(run):
    random, errors = np.random.default_rng(0), np.zeros((2, 6))
    for case, (start, end) in enumerate([(0, 2), *np.sort(random.uniform(0, 2, (5, 2)))]):
        vector = [quad(lambda t, i=i: float(turning(t)[i]), start, end)[0] for i in range(3)]
        total = quad(lambda t: np.linalg.norm(turning(t)), start, end)[0]
        exact = total / (end - start), (1 - np.linalg.norm(vector) / total) / 2
        for level, count in enumerate((40, 400)):
            times = np.cumsum([0, *random.uniform(0.2, 1, count)])
            walls = with_shear(run, 2 * times / times[-1], turning).wall_averages(start, end)
            errors[level, case] = abs(first_face(walls) - np.array(exact)).max()
    # Linear interpolation errs by up to h² |τ''| / 8, and the longest step is about 3.3 / count.
    assert errors[0].max() < 2e-2 and errors[1].max() < 2e-4


def test_a_window_can_be_traced_batched_and_differentiated(run):
    def indices(start, scale):
        slowed = with_shear(run, scale * TIMES, lambda t: turning(t / scale))
        return first_face(slowed.wall_averages(start, 1.1))

    starts, h = np.array([0.1, TIMES[20]]), 1e-6
    batch = jax.jit(jax.vmap(indices, (0, None)))(starts, 1.0)
    assert relative(batch, np.array([indices(start, 1.0) for start in starts])) < 1e-13
    for start in starts:
        by_start, by_scale = jax.jit(jax.jacrev(indices, (0, 1)))(start, 1.0)
        assert relative(2 * h * by_start, indices(start + h, 1) - indices(start - h, 1)) < 1e-5
        assert relative(2 * h * by_scale, indices(start, 1 + h) - indices(start, 1 - h)) < 1e-5


@pytest.mark.parametrize(
    ("shear", "expected"),
    [
        (lambda t: jnp.zeros(3), (0, 0)),
        (lambda t: 1e-12 * jnp.array([3.0, 4, 0]), (5e-12, 0)),
        (lambda t: jnp.array([jnp.cos(2 * np.pi * t), jnp.sin(2 * np.pi * t), 0]), (1, 0.5)),
    ],
)
def test_the_index_has_its_limits_and_finite_derivatives_there(run, shear, expected):
    def indices(scale):
        return first_face(with_shear(run, EVEN, lambda t: scale * shear(t)).wall_averages(0.25))

    np.testing.assert_allclose(indices(1.0), expected, rtol=1e-12, atol=1e-15)
    assert np.isfinite(jax.jacrev(indices)(1.0)).all()


def test_a_shear_that_is_only_round_off_has_no_index(run):
    noise = with_shear(run, EVEN, lambda t: 1e-15 * jnp.sin(8 * np.pi * t) * jnp.ones(3))
    assert first_face(noise.wall_averages(0.25))[1] == approx(0.5)
    for key, values in noise.observed.items():  # beside another face's shear, or its pressure
        beside = replace(noise, observed=noise.observed | {key: values.at[:, 1].set(1)})
        assert first_face(beside.wall_averages())[1] == 0


def test_a_failed_step_spoils_only_the_windows_that_include_it(run):
    failed = replace(run, observed=jax.tree.map(lambda a: a.at[60:].set(np.nan), run.observed))
    found, expected = (one.wall_averages(end=TIMES[60]).osi("ymin") for one in (failed, run))
    assert found == expected
    assert np.isnan(first_face(failed.wall_averages())).all()


def test_the_averages_of_a_saved_run_can_be_written_and_drawn(run, tmp_path):
    run.save(tmp_path / "run.npz")
    walls = vem.load(tmp_path / "run.npz").wall_averages(START)
    assert walls.mean_osi("ymax") == approx(run.wall_averages(START).mean_osi("ymax"))
    walls.write_boundary(tmp_path / "walls.vtu")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "walls.vtu"))
    reader.Update()
    data = reader.GetOutput().GetCellData()
    label, tawss, osi = (vtk_to_numpy(data.GetArray(key)) for key in ("boundary", "TAWSS", "OSI"))
    on_wall = label == walls.mesh.boundary_names.index("ymax")
    assert relative(tawss[on_wall], TAWSS) < 0.005 and abs(osi[on_wall] - OSI).max() < 0.002
    walls.plot(tmp_path / "tawss.png")
    walls.plot(tmp_path / "osi.svg", "xmin", "osi")
    assert all(f"<!-- {text} -->" in (tmp_path / "osi.svg").read_text() for text in ("OSI", "0.50"))
    with pytest.raises(ValueError, match="'tawss' or 'osi'"):
        walls.plot(tmp_path / "other.png", values="speed")


def test_errors_name_their_remedy(run):
    for window in (-0.1, None), (0, 2), (0.5, 0.5), (1, 0.5), (TIMES[-1], None):
        with pytest.raises(ValueError, match="Give a start and a later end within the run"):
            run.wall_averages(*window)
    with pytest.raises(Exception, match="Give a start and a later end within the run"):
        jax.jit(lambda start: run.wall_averages(start).mean_osi("ymin"))(-1.0).block_until_ready()
    with pytest.raises(ValueError, match=r"observe=jaxvem\.observe_walls"):
        replace(run, observed=None).wall_averages()
    run.wall_averages(-1e-15, TIMES[-1] + 1e-15)  # round-off in the window is no error
