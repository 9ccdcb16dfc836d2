"""Time PolyDiM's construction of its scalar local space on convex cells, a smaller task than ours.

Its wheel cannot build the divergence-free element from Python.
"""

import argparse
import json
import time

import numpy as np
from pypolydim import gedim, polydim

TOLERANCES = 1e-12, 1e-14, 1e-15  # for lengths, areas and volumes
CELLS_TIMED, REPEATS = 60, 2


def read_geometry(path: str) -> object:
    """Read a mesh from an .npz file, and return PolyDiM's geometric data for it."""
    arrays = np.load(path)

    def rows(offsets: str, values: str) -> list[list[int]]:
        return [row.tolist() for row in np.split(arrays[values], arrays[offsets][1:-1])]

    faces, cells = rows("face_offsets", "face_vertices"), rows("cell_offsets", "cell_faces")
    edges: dict[tuple[int, ...], int] = {}
    ends = (zip(face, face[1:] + face[:1], strict=True) for face in faces)
    face_edges = [[edges.setdefault(tuple(sorted(e)), len(edges)) for e in loop] for loop in ends]
    cell_vertices, cell_edges = (
        [sorted({item for face in cell for item in table[face]}) for cell in cells]
        for table in (faces, face_edges)
    )
    config, store = gedim.GeometryUtilitiesConfig(), gedim.MeshMatrices()
    config.tolerance1_d, config.tolerance2_d, config.tolerance3_d = TOLERANCES
    mesh, utilities = gedim.MeshMatricesDAO(store), gedim.MeshUtilities()
    lists = list(edges), faces, face_edges, cell_vertices, cell_edges, cells
    utilities.fill_mesh3_d(np.asfortranarray(arrays["points"].T), *lists, mesh)
    utilities.compute_cell2_d_cell3_d_neighbours(mesh)
    return utilities.fill_mesh3_d_geometric_data(gedim.GeometryUtilities(config), mesh)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mesh", help="an .npz file of the points and the topology's ragged lists")
    parser.add_argument("degree", type=int)
    options = parser.parse_args()
    geometry, scalar = read_geometry(options.mesh), polydim.pde_tools.local_space_pcc_3_d
    reference = scalar.create_reference_element(scalar.MethodTypes.vem_pcc, options.degree)
    seconds = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        for cell in range(CELLS_TIMED):
            scalar.create_local_space(*TOLERANCES, geometry, cell, reference)
        seconds.append(time.perf_counter() - start)
    print(json.dumps({"ms_per_cell": 1e3 * min(seconds) / CELLS_TIMED}))


if __name__ == "__main__":
    main()
