from dataclasses import replace

import numpy as np
import pytest

import jaxvem as vem
from jaxvem.cases.mesh_comparison import same_mesh, same_up_to_rounding


@pytest.mark.parametrize(
    ("rounding", "shift", "expected"), [(1e-6, 1e-7, True), (1e-6, 1e-4, False), (0, 0, False)]
)
def test_split_faces_match_only_within_a_files_rounding(rounding, shift, expected):
    mesh = replace(vem.cube_mesh(2), warp_tolerance=rounding)
    other = mesh.with_points(np.asarray(mesh.points) + shift).triangulated()
    assert same_up_to_rounding(mesh, other) == expected
    assert same_mesh(mesh, mesh) and not same_mesh(mesh, other)


def test_meshes_with_different_boundaries_differ():
    mesh = replace(vem.cube_mesh(2), warp_tolerance=1e-6)
    other = mesh.with_boundary("xmin", lambda x: x[0] < 0.3)
    assert not same_up_to_rounding(mesh, other) and not same_mesh(mesh, other)
