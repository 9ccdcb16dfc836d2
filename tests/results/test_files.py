"""These tests cover the files that hold a solution: VTU, pictures and the saved format."""

import io
import json
import zipfile
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.image import imread
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import jaxvem as vem
from jaxvem.results.picture import outlines
from tests.flows import PROBES, approx, relative, space_of
from tests.manufactured import example_3
from tests.meshes import l_shaped_mesh, ring_mesh

FIXTURE = Path(__file__).parents[1] / "data" / "solution-v1.npz"
MATRIX, FORCE = np.array([[1.0, 2, 0], [0.5, -3, 1], [1, 4, 2]]), np.array([1.0, -2, 3])


@pytest.fixture(scope="module")
def solution():
    flow = vem.Stokes(1.0, {"*": vem.Velocity(lambda x: MATRIX @ x)}, force=FORCE)
    return vem.solve(flow, space_of("voronoi"), tolerance=1e-12)


def test_vtk_reads_the_cells_and_the_fields(solution, tmp_path):
    solution.write(tmp_path / "flow.vtu")
    reader, sizes = vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
    reader.SetFileName(str(tmp_path / "flow.vtu"))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    grid, mesh = sizes.GetOutput(), solution.mesh
    assert {grid.GetCellType(i) for i in range(grid.GetNumberOfCells())} == {42}
    assert relative(vtk_to_numpy(grid.GetCellData().GetArray("Volume")), mesh.cell_volumes) < 1e-6
    for data, x in (grid.GetPointData(), mesh.points), (grid.GetCellData(), mesh.cell_centroids):
        exact = {
            "velocity": x @ MATRIX.T,
            "pressure": (x - 0.5) @ FORCE,
            "vorticity": [3, -1, -1.5],
        }
        for name, values in exact.items():
            assert relative(vtk_to_numpy(data.GetArray(name)), values) < 1e-8
    with pytest.raises(ValueError, match=r"\.vtu"):
        solution.write(tmp_path / "flow.txt")


def test_a_picture_shows_the_speed(solution, tmp_path):
    solution.plot(tmp_path / "flow.PNG", "z", 1.0)
    pixels = imread(tmp_path / "flow.PNG")
    rows, columns, _ = pixels.shape
    # The speed grows with y, and so does the green of the colour map.
    top, bottom = (pixels[int(rows * f) :][:30, columns // 5 :][:, :60, 1] for f in (0.12, 0.75))
    assert np.median(top) > np.median(bottom) + 0.2
    for arguments, message in [(("w",), "normal must be"), (("x", 2.0), "misses the mesh")]:
        with pytest.raises(ValueError, match=message):
            solution.plot(tmp_path / "flow.png", *arguments)


def test_a_colour_bar_shows_where_it_clips(tmp_path, solution, monkeypatch):
    def drawn(values, **options):
        """Return the ends of the bar that have arrows, and the extreme values that are written."""
        solution.plot(tmp_path / "wall.png", boundary="*", values=values, **options)
        bar = figures.pop().axes[1]
        return bar._colorbar.extend, [text.get_text() for text in bar.texts]

    figures, faces = [], solution.mesh.topology.boundary_faces
    monkeypatch.setattr("jaxvem.results.wall_picture.save_picture", lambda f, _: figures.append(f))
    areas = np.asarray(solution.mesh.face_areas)[faces]
    assert areas.min() < 0.005 * areas.sum()
    values, sliver = 1.0 + np.arange(len(faces)) % 2, np.arange(len(faces)) == areas.argmin()
    assert drawn(values) == drawn(1 + 1e-14 * values) == drawn(0 * values) == ("neither", [])
    assert drawn(np.where(sliver, 70, values)) == ("max", ["max 70"])
    assert drawn(np.where(sliver, -3, values)) == ("min", ["min -3"])
    assert drawn(np.where(sliver, 70, values), limits=(0, 70)) == ("neither", [])
    assert drawn(values, limits=(1.2, 1.5)) == ("both", ["min 1", "max 2"])
    with pytest.raises(ValueError, match="limits must be a lower and a higher"):
        drawn(values, limits=(2, 1))


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_points_outside_can_give_nan(solution, transform):
    outside = [[1.01, 0.5, 0.5], [1e300, 0, 0], [np.nan, 0, 0], [0, -np.inf, 0]]
    points = np.vstack([PROBES[:2], outside]).reshape(2, 3, 3)
    is_inside = (np.arange(6) < 2).reshape(2, 3)
    exact = {
        "velocity": (PROBES[:2] @ MATRIX.T, MATRIX.sum(axis=0)),
        "velocity_gradient": (MATRIX, np.zeros(3)),
        "pressure": ((PROBES[:2] - 0.5) @ FORCE, FORCE),
    }
    for name, (expected, slope) in exact.items():

        def total(arrays, x, name=name):
            values = getattr(replace(solution, arrays=arrays), name)(x, outside="nan")
            return jnp.nansum(values), values

        gradient = jax.grad(total, (0, 1), has_aux=True, allow_int=True)
        (by_arrays, by_points), values = transform(gradient)(solution.arrays, points)
        assert np.isnan(values[~is_inside]).all() and relative(values[is_inside], expected) < 1e-8
        np.testing.assert_allclose(by_points, is_inside[..., None] * slope, atol=1e-7)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(by_arrays.polynomials))
    assert np.isnan(transform(lambda x: solution.pressure(x, "nan"))(np.array([2.0, 0, 0])))
    assert relative(solution.velocity(points, "nan")[is_inside], exact["velocity"][0]) < 1e-8
    with pytest.raises(ValueError, match="is outside the mesh"):
        solution.velocity(outside[0])
    with pytest.raises(ValueError, match="outside must be 'raise' or 'nan'"):
        solution.velocity(points, outside="zero")


def test_outlines_follow_holes_and_non_convex_faces():
    mesh = ring_mesh()
    segments, faces = outlines(mesh, 2, 0.3)
    lengths = np.linalg.norm(np.diff(segments, axis=1)[:, 0], axis=1)
    assert lengths[mesh.topology.face_cells[faces, 1] < 0].sum() == approx(4 + 4 / 3)
    mesh = l_shaped_mesh()
    mesh = mesh.with_points(mesh.points @ np.array([[1.0, 0, 0], [1, 1, 0], [1, 0, 1]]))
    segments, faces = outlines(mesh, 0, 1.3)
    lengths = np.linalg.norm(np.diff(segments, axis=1)[:, 0], axis=1)
    perimeter = 2 * 0.7 + 2 * 0.3 + 2**0.5  # of the hexagon 0.3 < y + z < 1.3 in the unit square
    assert lengths[mesh.topology.face_cells[faces, 1] < 0].sum() == approx(perimeter)


def test_a_saved_solution_loads_unchanged_and_starts_a_solve(solution, tmp_path):
    solution.save(tmp_path / "flow")
    loaded = vem.load(tmp_path / "flow")
    np.testing.assert_array_equal(loaded.dofs, solution.dofs)
    np.testing.assert_array_equal(loaded.force("ymin"), solution.force("ymin"))
    assert loaded.mesh.with_seeds(loaded.mesh.seeds + 1e-6).volume == approx(1)
    flow = vem.Stokes(1.0, {"*": vem.Velocity(lambda x: MATRIX @ x)}, force=FORCE)
    assert vem.solve(flow, vem.Space(loaded.mesh), initial=loaded).report.newton_steps == 0


def test_format_version_1_still_opens_and_means_the_same():
    """The fixture is Example 3 at degree 3, on ``voronoi_mesh(2)``."""
    loaded, (_, velocity, _) = vem.load(FIXTURE), example_3(3)
    assert loaded.report.converged and loaded.mesh.boundary_names[0] == "xmin"
    assert relative(loaded.velocity(PROBES), velocity(PROBES.T).T) < 1e-10
    assert loaded.flux("xmax") == approx(1)
    complex_ = vem.StokesComplex(loaded.mesh, 3, reduced=True)
    assert relative(complex_.velocity_of(loaded), complex_.interpolate_velocity(velocity)) < 1e-10


def save_modified(path, **changes):
    """Save a copy of the fixture with some of its arrays replaced, and return its path."""
    with np.load(FIXTURE) as arrays:
        np.savez(path, **{**arrays, **changes})
    return path


def test_foreign_and_newer_files_are_refused(tmp_path):
    header = json.loads(np.load(FIXTURE)["header"].tobytes()) | {"version": 5}
    newer = np.frombuffer(json.dumps(header).encode(), np.uint8)
    for changes, message in [
        ({"header": newer}, "format version 5.*Upgrade"),
        ({"nodes": np.array([{}])}, "nodes.npy does not hold"),
        ({"nodes": np.zeros((2, 3))}, "nodes has the shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            vem.load(save_modified(tmp_path / "bad.npz", **changes))
    declared = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        declared, {"descr": "<f8", "fortran_order": False, "shape": (10**14,)}
    )
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("nodes.npy", declared.getvalue())
    with pytest.raises(ValueError, match=r"huge\.npz.*declares"):
        vem.load(tmp_path / "huge.npz")


def test_every_array_is_checked(tmp_path):
    with np.load(FIXTURE) as file:
        arrays = {name: array for name, array in file.items() if name != "header"}
    for name, array in arrays.items():
        changes = [array[:1] if array.size > 1 else np.zeros(3, array.dtype)]
        changes += [array * np.nan] if array.dtype.kind == "f" else [array + 0.5]
        for changed in changes:
            with pytest.raises(ValueError, match="is damaged"):
                vem.load(save_modified(tmp_path / "bad.npz", **{name: changed}))


def test_a_damaged_file_gives_a_message_or_the_same_solution(tmp_path):
    data, random, path = FIXTURE.read_bytes(), np.random.default_rng(0), tmp_path / "damaged.npz"
    expected, refused = vem.load(FIXTURE).dofs, 0
    for offset in random.integers(len(data), size=150):
        flipped = (
            data[:offset] + bytes([data[offset] ^ 1 << random.integers(8)]) + data[offset + 1 :]
        )
        for damaged in data[:offset], flipped:
            path.write_bytes(damaged)
            try:
                np.testing.assert_array_equal(vem.load(path).dofs, expected)
            except ValueError as error:
                assert str(path) in str(error)
                refused += 1
    assert refused > 250
