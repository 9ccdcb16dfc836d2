"""These tests read baffles, which are walls with fluid on both sides."""

import numpy as np
import pytest

import jaxvem as vem
from tests.fluent_files import fluent_2d, lattice
from tests.mesh_files import save


def channels(folder, length):
    """Return two channels of unit width, with a plate between them up to x = ``length``."""

    def zone_of(x, y, cells):
        if x in (0, 3):
            return "pressure-outlet", f"{'upper' if y > 1 else 'lower'}{x:.0f}"
        return ("wall", "plate") if y == 1 and x < length else None

    text = fluent_2d([lattice([0, 1, 2, 3], [0, 0.5, 1, 1.5, 2])], zone_of)
    return vem.read_mesh(save(folder, {"a.msh": text}), thickness=1)


@pytest.mark.parametrize(("length", "copies"), [(0, 0), (2, 4), (3, 8)])
def test_the_two_sides_share_only_the_points_of_the_free_edge(tmp_path, length, copies):
    mesh = channels(tmp_path, length)
    assert len(mesh.points) == 40 + copies
    mesh.write(tmp_path / "a.vtu")
    assert vem.read_mesh(tmp_path / "a.vtu").topology.n_points == 40 + copies
    assert len(mesh.merged().points) == 40


def test_fluid_slips_along_the_two_sides_in_opposite_directions(tmp_path):
    ends = {"lower0": 6.0, "lower3": 0.0, "upper0": 0.0, "upper3": 6.0}
    boundary = {name: vem.Outflow(pressure) for name, pressure in ends.items()}
    flow = vem.Stokes(1.0, boundary | {"walls": vem.NoSlip(), "*": vem.Symmetry()})
    solution = vem.solve(flow, vem.Space(channels(tmp_path, 3)))
    speeds = solution.velocity([[1.5, 0.99, 0.5], [1.5, 1.01, 0.5]])[:, 0]
    assert np.asarray(speeds) == pytest.approx([0.9999, -0.9999], abs=1e-8)
