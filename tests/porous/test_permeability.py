"""These tests compare permeabilities with exact values, and check which pores are left out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.porous.percolation import percolating_cells, percolating_voxels
from jaxvem.shapes import Box, Cylinder, Sphere, Voxels
from tests.flows import approx

X, Y, Z = np.indices((24, 40, 40)) + 0.5
BORE = np.hypot(Y - 16, Z - 16) < 12
POISEUILLE = (BORE[0].sum() / np.pi) ** 2 * np.pi / 8 / 40**2  # for the area of its voxels
UNIT = (0, 0, 0), (1, 1, 1)


def test_a_bore_has_poiseuilles_permeability_whatever_pores_lead_nowhere(caplog):
    pores = BORE.copy()
    pores[8:16, 32:38, 30:38] = True  # a sealed pore
    pores[:12, 32:38, 4:12] = True  # one that opens only to the inlet
    result = vem.permeability(Voxels(pores, ((0, 0, 0), pores.shape), scale=1e-6), cells=150)
    assert result.value == approx(POISEUILLE * 1e-12, rel=0.03, abs=0) and not caplog.text
    assert (result.porosity, result.connected_porosity) == approx((pores.mean(), BORE.mean()))
    assert result.solution.mesh.volume == approx(BORE.sum() * 1e-18, rel=0.02, abs=0)
    assert result.percolates and "along x; porosity 0.3" in repr(result)


@pytest.mark.parametrize("periodic", ["x", "xz"])
def test_a_slit_has_its_exact_permeability_with_either_driving(periodic, tmp_path):
    pores = np.zeros((6, 10, 8), dtype=bool)
    pores[:, 2:8] = True
    np.save(tmp_path / "slit.npy", pores)
    result = vem.permeability(tmp_path / "slit.npy", "z", 30, periodic)
    assert result.mean_velocity.tolist() == approx([0, 0, 6**3 / 12 / 10], abs=1e-3)


def test_a_shape_loses_its_sealed_pores_and_has_the_derivative_of_poiseuilles_law():
    def permeability(radius):
        pores = Cylinder((0.4, 0.4, 0), (0, 0, 1), radius) | Sphere((0.82, 0.82, 0.5), 0.15)
        result = vem.permeability(pores, "z", 150, box=UNIT)
        return result.value, result

    value, slope, result = jax.jvp(permeability, (0.3,), (1.0,), has_aux=True)
    assert (value, slope) == approx((np.pi * 0.3**4 / 8, np.pi * 0.3**3 / 2), rel=0.03)
    assert result.connected_porosity == approx(np.pi * 0.3**2, rel=0.01)
    assert result.porosity - result.connected_porosity == approx(np.pi * 0.3**3 / 6, rel=0.1)


@pytest.mark.parametrize(
    "sample",
    [
        BORE & (abs(X - 12) > 1),
        ~Voxels(~BORE | (X == 12.5)),
        np.zeros((4, 4, 4), dtype=bool),
        Box(*UNIT) - Box((0.4, -1, -1), (0.41, 2, 2)),
    ],
)
@pytest.mark.parametrize("periodic", ["", "x"])
def test_a_blocked_sample_says_so(sample, periodic, caplog):
    result = vem.permeability(sample, cells=30, periodic=periodic)
    assert (result.value, result.connected_porosity, result.percolates) == (0, 0, False)
    assert "does not percolate along x" in caplog.text and "not percolating" in repr(result)


def test_sides_that_do_not_match_are_reported_even_if_they_block_the_flow(caplog):
    slanted = np.hypot(Y - 8 - X, Z - 20) < 6
    assert not vem.permeability(slanted, periodic="x").percolates
    assert "not periodic along x: 100 %" in caplog.text


def test_a_path_percolates_only_if_it_leads_to_another_period():
    x, y, _ = np.indices((16, 16, 4))
    band = (y - x // 2) % 16 < 3  # it leaves through xmax where no pore enters
    helix = (y - x // 2) % 8 < 3  # it closes after two periods of x and one of y
    for pores, periodic, expected in [
        (band, (), True),
        (band, (0, 1), False),
        (helix, (0,), False),
        (helix, (0, 1), True),
        (np.roll(band, 12, axis=1), (), False),
        (np.roll(band, 12, axis=1), (1,), True),
    ]:
        assert (percolating_voxels(pores, 0, periodic) == (pores & expected)).all()
        joined = "".join("xyz"[axis] for axis in periodic)
        mesh = vem.cube_mesh((16, 16, 1), periodic=joined).cut(Voxels(pores), "wall")
        assert (percolating_cells(mesh, 0) == expected).all()


def test_a_refined_mesh_still_lacks_the_pores_that_were_left_out():
    pores = Box((-1, 0.1, 0.1), (2, 0.4, 0.4)) | Box((0.6, 0.6, 0.6), (0.9, 0.9, 0.9))
    mesh = vem.cube_mesh(2, periodic="x").cut(pores, "wall")
    mesh = mesh._select_cells(lambda mesh: percolating_cells(mesh, 0))
    assert (mesh.volume, mesh.refined().volume) == approx((0.09, 0.09))
    assert mesh.refined().n_cells > mesh.n_cells and mesh.periodic_pairs == (("xmin", "xmax"),)


def test_bad_samples_are_refused():
    for call, message in [
        (lambda: vem.permeability(BORE, axis=0), "axis must be 'x', 'y' or 'z'"),
        (lambda: vem.permeability(BORE, periodic="w"), "periodic must name each axis"),
        (lambda: vem.permeability(BORE, cells=0), "cells must be a positive integer"),
        (lambda: vem.permeability(BORE[0]), "needs a 3D array"),
        (lambda: vem.permeability(lambda x: x[0]), "Give box="),
        (lambda: vem.permeability(np.ones((4, 4, 4)), cells=8, periodic="xyz"), "no solid"),
        (lambda: jax.jit(vem.permeability)(jnp.ones((4, 4, 4))), "cannot be traced by jit"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
