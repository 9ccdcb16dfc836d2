import csv

import numpy as np
import pytest
from scipy.spatial import KDTree

from experiments.validation.cavity import cell_size, graded_seeds
from experiments.validation.cylinder import PROBES
from experiments.validation.cylinder_mesh import cylinder_mesh
from experiments.validation.ducts import exact_friction
from experiments.validation.records import close_to, published
from jaxvem import voronoi_mesh
from jaxvem.mesh.locate import locate


@pytest.fixture(scope="module", params=[3, 5])
def channel(request):
    return cylinder_mesh(request.param), 4 * request.param


def test_the_cylinder_displaces_the_volume_of_a_round_one(channel):
    mesh, _ = channel
    assert mesh.volume == pytest.approx(0.41 * (2.5 * 0.41 - np.pi * 0.05**2), rel=1e-12)


def test_the_boundaries_have_the_areas_of_the_benchmark(channel):
    mesh, sides = channel
    areas = {name: mesh.face_areas[mesh.faces_named(name)].sum() for name in mesh.boundary_names}
    disc = np.pi * 0.05**2
    perimeter = 2 * np.sqrt(disc * sides * np.tan(np.pi / sides))  # of a regular polygon
    expected = {"inlet": 0.41**2, "outlet": 0.41**2, "cylinder": 0.41 * perimeter}
    assert areas == pytest.approx(expected | {"walls": 4 * 2.5 * 0.41 - 2 * disc}, rel=1e-12)
    centre = mesh.face_centroids[mesh.faces_named("cylinder")].mean(axis=0)
    np.testing.assert_allclose(centre, [0.5, 0.2, 0.205], rtol=1e-12)


def test_each_probe_is_inside_one_cell_at_the_wall(channel):
    mesh, _ = channel
    at_wall = mesh.topology.face_cells[mesh.faces_named("cylinder"), 0]
    for probe in PROBES:
        (cell,) = set(locate(mesh, probe + 1e-6 * np.r_[np.eye(3), -np.eye(3)]))
        assert cell in at_wall


@pytest.mark.parametrize("n", [1, 4])
def test_a_count_that_cannot_hold_the_probes_is_refused(n):
    with pytest.raises(ValueError, match="must be odd"):
        cylinder_mesh(n)


def test_the_graded_seeds_are_centroidal_and_follow_the_size():
    mesh = voronoi_mesh(graded_seeds(300))
    sizes = np.cbrt(mesh.cell_volumes)
    assert np.corrcoef(sizes, cell_size(mesh.seeds))[0, 1] > 0.9
    points = (np.indices((60, 60, 60)).reshape(3, -1).T + 0.5) / 60
    cells, density = KDTree(mesh.seeds).query(points)[1], cell_size(points) ** -5
    moments = np.stack([np.bincount(cells, density * x) for x in points.T], axis=1)
    centroids = moments / np.bincount(cells, density)[:, None]
    assert np.mean(np.linalg.norm(centroids - mesh.seeds, axis=1) / sizes) < 0.05


def test_a_check_fails_on_either_side_of_the_reference():
    verdicts = [close_to("w", value, -1.0, 0.02)["met"] for value in (-1.03, -1.01, -0.97, np.nan)]
    assert verdicts == [False, True, False, False]


def test_the_references_agree_with_their_tables(shared):
    def rows(name):
        return list(csv.DictReader((shared / "reference" / name).read_text().splitlines()))

    assert exact_friction() == pytest.approx(float(rows("square_duct.csv")[0]["value"]), rel=1e-10)
    cylinder = {row["quantity"]: float(row["value"]) for row in rows("schaefer_turek_re20.csv")[:3]}
    assert published("cylinder")["values"] == cylinder
    extrema = [row for row in rows("cavity_extrema.csv") if "Albensoeder" in row["attributed_to"]]
    assert published("cavity-re1000")["extrema"] == {
        r["quantity"]: float(r["value"]) for r in extrema
    }
