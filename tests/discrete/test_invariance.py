"""Results must not depend on units, position, numbering, padding or the choice of scheme."""

import numpy as np
import pytest

import jaxvem as vem
from jaxvem.space import size_classes
from tests.flows import PROBES, cavity, h1_norm, mesh_of, relative, space_of
from tests.manufactured import example_1, example_2, example_3


@pytest.mark.parametrize(
    ("length", "shift", "viscosity"),
    [(1e-6, 0, 1), (1, 1e3 * 3**0.5, 1), (1, 0, 1e-6), (1, 0, 1e6)],
)
def test_units_and_position(length, shift, viscosity):
    mesh, reynolds = mesh_of("voronoi"), 20
    expected = vem.solve(cavity(1 / reynolds), space_of("voronoi"))
    speed = reynolds * viscosity / length
    space = vem.Space(mesh.with_points(length * mesh.points + shift))
    solution, probes = vem.solve(cavity(viscosity, speed=speed), space), length * PROBES + shift
    assert relative(solution.velocity(probes) / speed, expected.velocity(PROBES)) < 1e-8
    assert relative(solution.pressure(probes) / speed**2, expected.pressure(PROBES)) < 1e-8
    assert solution.divergence_norm() < 1e-11 * h1_norm(solution)
    assert abs(solution.report.linear_iterations - expected.report.linear_iterations) <= 3


def shuffled(mesh):
    random, topology = np.random.default_rng(3), mesh.topology
    order = random.permutation(topology.n_points)
    loops = np.split(np.argsort(order)[topology.face_vertices], topology.face_offsets[1:-1])
    cells = [
        [
            np.roll(loops[face], random.integers(9))[:: random.choice([1, -1])]
            for face in faces[::-1]
        ]
        for faces in np.split(topology.cell_faces, topology.cell_offsets[1:-1])
    ]
    return vem.Mesh.from_cells(
        mesh.points[order], [cells[i] for i in random.permutation(len(cells))]
    )


def test_numbering_and_padding_at_degree_3(monkeypatch):
    flow = example_3(3, polynomial=False).flow
    expected = vem.solve(flow, space_of("non-convex", 3), solver=vem.Direct())
    narrow = size_classes.POLYHEDRA._replace(typical=(2, 4, 1), rows=9, face_width=5, tile=8)
    monkeypatch.setattr(size_classes, "POLYHEDRA", narrow)
    space = vem.Space(shuffled(mesh_of("non-convex")), 3)
    solution = vem.solve(flow, space)
    assert relative(solution.velocity(PROBES), expected.velocity(PROBES)) < 1e-8
    assert relative(solution.pressure(PROBES), expected.pressure(PROBES)) < 1e-8


@pytest.mark.parametrize("example", [example_1, example_2])
def test_full_and_reduced_schemes_agree(example):
    spaces = space_of("cubes"), space_of("cubes", reduced=False)
    reduced, full = (vem.solve(example().flow, space, tolerance=1e-12) for space in spaces)
    assert len(full.dofs) - len(reduced.dofs) == 6 * 27
    assert relative(full.outputs.nodes, reduced.outputs.nodes) < 1e-9
    assert relative(full.outputs.polynomials.pressure, reduced.outputs.polynomials.pressure) < 1e-9


def test_the_papers_projection_and_stabilisation_are_exact_too():
    flow, velocity, pressure = example_3(2)
    space = space_of("voronoi", projection="h1", stabilisation="dofi-dofi")
    solution = vem.solve(flow, space, tolerance=1e-12)
    assert solution.errors(velocity, pressure).velocity_h1 < 1e-9
    flow, velocity, pressure = example_1()
    errors = [
        vem.solve(flow, s).errors(velocity, pressure).velocity_h1
        for s in (space, space_of("voronoi"))
    ]
    assert 1e-3 < abs(errors[0] / errors[1] - 1) < 0.5


def test_the_order_of_the_conditions_means_nothing_and_corners_follow_the_rules():
    space = space_of("cubes")
    boundary = {"zmax": vem.Velocity((1, 0, 0)), "ymax": vem.Velocity((3, 0, 0)), "*": vem.NoSlip()}
    first, second = (
        vem.solve(vem.Stokes(1.0, dict(b)), space)
        for b in (boundary.items(), reversed(boundary.items()))
    )
    np.testing.assert_array_equal(first.dofs, second.dofs)
    x, y, z = space.mesh.points.T
    speeds = np.asarray(first.outputs.nodes)[: len(x), 0]
    np.testing.assert_allclose(speeds[(y == 1) & (z == 1) & (x % 1 > 0)], 2)
    np.testing.assert_array_equal(speeds[(z == 1) & (x % 1 == 0)], 0)
