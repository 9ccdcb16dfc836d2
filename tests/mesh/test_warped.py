"""These tests check that warped faces are split without folding, and unusable cells are named."""

import jax
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.files.raw_mesh import RawMesh
from jaxvem.files.standard_cells import HEXAHEDRON
from jaxvem.mesh.reading.repair import build_mesh
from tests.meshes import CUBE_FACES, CUBE_POINTS, folds, l_shaped_mesh


def pierced_cube():
    """Return a cube of positive volume whose lid is a fan with its centre below the floor."""
    lid = [[a, b, 8] for a, b in ((4, 5), (5, 6), (6, 7), (7, 4))]
    faces = [CUBE_FACES[0], *lid, *CUBE_FACES[2:]]
    return vem.Mesh.from_cells(np.r_[CUBE_POINTS, [(0.4, 0.55, -1.5)]], [faces])


def test_folds_are_distinguished_from_non_convex_cells():
    assert folds(l_shaped_mesh(2)) == []
    assert folds(pierced_cube()) == [0]


def test_thin_layers_on_a_saddle_keep_their_thickness():
    x, y, _ = CUBE_POINTS[:4].T
    saddle, thickness, layers = 0.2 * (x - 0.5) * (y - 0.5), 1e-3, 6
    # Shifting every other layer makes the two sides of a cell prefer different diagonals.
    sheets = [
        np.column_stack([x + 1e-4 * (-1) ** i * y, y, saddle + i * thickness])
        for i in range(layers + 1)
    ]
    raw = RawMesh(np.concatenate(sheets))
    raw.add_elements(HEXAHEDRON, 4 * np.arange(layers)[:, None] + np.arange(8), np.arange(layers))
    mesh, _ = build_mesh(raw)
    assert folds(mesh) == []
    assert mesh.cell_volumes == pytest.approx(thickness, rel=1e-2)


def test_a_cell_that_diagonals_fold(shared):
    mesh = vem.read_mesh(shared / "inputs/reports/vtk/folded_by_splitting.vtu")
    assert mesh.volume == pytest.approx(0.36218, abs=1e-5)
    assert np.isfinite(vem.Space(mesh).geometry.basis.coefficients).all()


def test_an_unusable_cell_is_named_and_the_force_is_not_blamed():
    mesh = pierced_cube()
    with pytest.raises(vem.MeshError, match=r"Cell 0 near .* passes through itself"):
        vem.Space(mesh)

    def dissipation(points):
        flow = vem.Stokes(1.0, {"*": vem.NoSlip()}, force=lambda x: x)
        return vem.solve(flow, vem.Space(mesh.with_points(points))).dissipation()

    with pytest.raises((RuntimeError, ValueError), match=r"Cell 0 .*passes through itself"):
        jax.block_until_ready(jax.jit(dissipation)(mesh.points))
