"""Write the surface of the example ``artery``: a synthetic, carotid-sized bifurcation, in mm.

    python -m experiments.artery_surface jaxvem/cases/examples/artery.stl

It needs VTK. The file has one STL solid for the wall, and one for each flat end.
"""

import sys
from pathlib import Path

import numpy as np
from jaxtyping import Float
from vtkmodules import vtkCommonDataModel, vtkFiltersCore, vtkFiltersGeneral
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy

from jaxvem.files.atomic import atomic_write

BOX, SPACING, TRIANGLES = np.array([[-20, -17, -6], [28, 17, 6]]), 0.2, 2400
BLEND = 0.35  # the width over which the branches are blended
# Each branch has a direction, a length, a radius at the bifurcation and a radius at its end.
BRANCHES = {
    "inlet": ((-1, 0, 0), 16, 3.3, 3.5),
    "internal": ((0.9, 0.436, 0), 22, 3.3, 2.3),
    "external": ((0.87, -0.48, 0.11), 20, 2.4, 2.0),
}


def level_set(x: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
    """Return the level set, negative inside: a smooth minimum of the distances to the branches.

    With dᵢ the signed distance to branch i and b = BLEND, it is −b log Σ exp(−dᵢ / b).
    """
    distances = []
    for direction, length, first, last in BRANCHES.values():
        axis = direction / np.linalg.norm(direction)
        along = (x @ axis).clip(0)
        radius = first + (last - first) * np.sin(np.pi / 2 * (along / length).clip(0, 1)) ** 2
        distances.append(np.linalg.norm(x - along[:, None] * axis, axis=1) - radius)
    return -BLEND * np.logaddexp.reduce(-np.array(distances) / BLEND)


def triangles() -> Float[np.ndarray, "triangles 3 3"]:
    """Return the triangles of the decimated zero contour, with each branch capped by a plane."""
    counts = (np.ptp(BOX, axis=0) / SPACING).astype(int)
    points = BOX[0] + SPACING * np.indices(counts[::-1]).reshape(3, -1).T[:, ::-1]
    image = vtkCommonDataModel.vtkImageData(dimensions=counts, origin=BOX[0], spacing=[SPACING] * 3)
    image.point_data.SetScalars(numpy_to_vtk(-level_set(points), deep=True))
    tube = vtkFiltersCore.vtkFlyingEdges3D()(image)  # the zero contour
    reduction = 1 - TRIANGLES / tube.number_of_cells
    tube = vtkFiltersCore.vtkQuadricDecimation(target_reduction=reduction)(tube)
    planes = vtkCommonDataModel.vtkPlaneCollection()
    for direction, length, *_ in BRANCHES.values():
        axis = direction / np.linalg.norm(direction)
        planes.AddItem(vtkCommonDataModel.vtkPlane(origin=length * axis, normal=-axis))
    closed = vtkFiltersGeneral.vtkClipClosedSurface(clipping_planes=planes)(tube)
    closed = vtkFiltersCore.vtkTriangleFilter()(closed[0])
    corners = vtk_to_numpy(closed.GetPolys().GetConnectivityArray()).reshape(-1, 3)
    return vtk_to_numpy(closed.GetPoints().GetData())[corners]


def stl_text(corners: Float[np.ndarray, "triangles 3 3"]) -> str:
    """Return the triangles as ASCII STL. Those in a branch's end plane take the branch's name."""
    names, lines = np.full(len(corners), "wall", object), []
    for name, (direction, length, *_) in BRANCHES.items():
        names[(corners @ direction / np.linalg.norm(direction) > length - 1e-4).all(axis=1)] = name
    for name in "wall", *BRANCHES:
        lines.append(f"solid {name}")
        for triangle in corners[names == name]:
            vertices = (f"vertex {x:.4f} {y:.4f} {z:.4f}" for x, y, z in triangle)
            lines += ["facet normal 0 0 0", "outer loop", *vertices, "endloop", "endfacet"]
        lines.append(f"endsolid {name}")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    with atomic_write(Path(sys.argv[1])) as file:
        file.write(stl_text(triangles()).encode())
