"""Have other programs write meshes in every format and variant, and compare what jaxvem reads.

    python -m experiments.formats [--scaling] [--keep FOLDER]

It needs the packages gmsh, h5py and vtk. OpenFOAM's and CGNS's tools are used if they are found.
"""

import argparse
import itertools
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import gmsh
import meshio
import numpy as np
from vtkmodules import vtkFiltersGeometry, vtkIOLegacy, vtkIOXML

import jaxvem as vem

BOUNDARIES, REGIONS = ("inlet", "outlet"), ("structured", "rest")
GMSH_DEFAULTS = {"Binary": 0, "MshFileVersion": 4.1, "SaveParametric": 0}
GMSH_FILES = {  # the extension, and the options of each variant
    "msh": [{"MshFileVersion": v, "Binary": b} for v in (2.2, 4.1) for b in (0, 1)]
    + [{"MshFileVersion": v, "Binary": b, "SaveParametric": 1} for v in (2.2, 4.1) for b in (0, 1)],
    "vtk": [{"Binary": 0}, {"Binary": 1}],
    **{extension: [{}] for extension in ("unv", "inp", "su2", "med", "cgns")},
}
# These are the numbers of Gmsh's element types that cannot be written in a format, or by meshio.
UNWRITABLE = {
    "unv": {7, 14, 19},
    "inp": {14, 19, 13},
    "med": {14},
    "meshio": {14, 18},
    "su2": {11, 17, 9, 16},
}
FOAM_FILES = {
    "controlDict": "deltaT 1; writeInterval 1; writeFormat {}; writePrecision 17;",
    "fvSchemes": "ddtSchemes {{}} interpolationSchemes {{}} snGradSchemes {{}} gradSchemes {{}} "
    "divSchemes {{}} laplacianSchemes {{}}",
    "fvSolution": "",
}


class Counts(NamedTuple):
    """These are Gmsh's counts for its model of three unit cubes or squares in a row."""

    cells: int
    faces: dict[str, int]
    regions: dict[str, int]


def mesh_model(dimension: int, order: int, n: int, pyramids: bool) -> Counts:
    """Mesh the model in Gmsh, and return its counts.

    The three blocks hold hexahedra, tetrahedra with pyramids, and prisms. In 2D they hold
    quadrilaterals and triangles.
    """
    gmsh.clear()
    occ, mesh = gmsh.model.occ, gmsh.model.mesh
    squares = [(2, occ.addRectangle(x, 0, 0, 1, 1)) for x in range(3)]
    if dimension == 3:
        for square, layers in zip(squares, ([n], [] if pyramids else [n], [n]), strict=True):
            occ.extrude([square], 0, 0, 1, layers, recombine=bool(layers))
    occ.removeAllDuplicates()
    occ.synchronize()

    def within(low: float, high: float, dim: int, top: float = 1) -> list[int]:
        box = low - 0.1, -0.1, -0.1, high + 0.1, 1.1, top + 0.1
        return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, dim)]

    for curve in within(0, 3, 1):
        mesh.setTransfiniteCurve(curve, n + 1)
    mesh.setTransfiniteSurface(floor := within(0, 1, 2, top=0)[0])
    mesh.setRecombine(2, floor)
    spans = {"inlet": (0, 0), "outlet": (3, 3), "structured": (0, 1), "rest": (1, 3)}
    counts = {}
    mesh.generate(dimension)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", not pyramids)
    mesh.setOrder(order)
    for name, span in spans.items():
        dim = dimension - (name in BOUNDARIES)
        gmsh.model.addPhysicalGroup(dim, tags := within(*span, dim), name=name)
        counts[name] = sum(len(e) for tag in tags for e in mesh.getElements(dim, tag)[1])
    faces, regions = ({name: counts[name] for name in names} for names in (BOUNDARIES, REGIONS))
    return Counts(sum(regions.values()), faces, regions)


def write_with_gmsh(stem: Path) -> Iterator[Path]:
    """Write the model in each of Gmsh's formats and variants, and yield the paths."""
    for extension, variants in GMSH_FILES.items():
        for options in variants:
            for option, value in (GMSH_DEFAULTS | options).items():
                gmsh.option.setNumber(f"Mesh.{option}", value)
            label = "".join(f"-{value}".replace(".", "") for value in options.values())
            types = set(gmsh.model.mesh.getElementTypes())
            if types & UNWRITABLE.get(extension, set()):
                continue
            gmsh.write(str(path := Path(f"{stem}{label}.{extension}")))
            yield path


def write_with_meshio(stem: Path) -> Iterator[Path]:
    """Convert Gmsh's file with meshio, and yield the paths."""
    if set(gmsh.model.mesh.getElementTypes(3)) & UNWRITABLE["meshio"]:
        return
    mesh = meshio.gmsh.read(f"{stem}-22-1.msh")
    mesh = meshio.Mesh(mesh.points, mesh.cells, cell_data=mesh.cell_data)
    first_order = all(block.type.isalpha() for block in mesh.cells)
    for extension in ("vtu", "mesh", "meshb") if first_order else ("vtu",):
        markers = {"medit:ref": mesh.cell_data["gmsh:physical"]}
        path = Path(f"{stem}-meshio.{extension}")
        meshio.write(path, meshio.Mesh(mesh.points, mesh.cells, cell_data=markers))
        yield path
    for storage in "HDF", "XML":
        meshio.write(path := Path(f"{stem}-{storage}.xdmf"), mesh, data_format=storage)
        yield path


def tetrahedral_files(folder: Path, n: int) -> Iterator[tuple[Path, int]]:
    """Write tetrahedra for Exodus, TetGen and SimVascular, and yield each path and cell count."""
    mesh = vem.tetra_mesh(n)
    cells = mesh.topology.cell_vertices.values.reshape(-1, 4)
    for extension in "e", "node":  # Exodus and TetGen
        path = folder / f"tetrahedra-{n}.{extension}"
        meshio.write(path, meshio.Mesh(mesh.points, [("tetra", cells)]))
        yield path, len(cells)
    (surfaces := folder / f"simvascular-{n}/mesh-surfaces").mkdir(parents=True)
    numbers = {"GlobalNodeID": np.arange(1, len(mesh.points) + 1, dtype=np.int32)}
    volume = surfaces.with_name("mesh-complete.mesh.vtu")
    meshio.write(volume, meshio.Mesh(mesh.points, [("tetra", cells)], point_data=numbers))
    skin = vtkFiltersGeometry.vtkGeometryFilter()
    reader = vtkIOXML.vtkXMLUnstructuredGridReader(file_name=str(volume))
    writer = vtkIOXML.vtkXMLPolyDataWriter(file_name=str(surfaces / "wall.vtp"))
    skin.SetInputConnection(reader.GetOutputPort())
    writer.SetInputConnection(skin.GetOutputPort())
    writer.Write()
    yield surfaces.parent, len(cells)


def write_with_vtk(stem: Path) -> Iterator[Path]:
    """Convert Gmsh's VTK file with VTK's own writers, and yield the paths."""
    reader = vtkIOLegacy.vtkUnstructuredGridReader(file_name=f"{stem}-0.vtk")
    writers = {
        **{f"-{m}.vtu": vtkIOXML.vtkXMLUnstructuredGridWriter(data_mode=m) for m in range(3)},
        **{f"-51-{t}.vtk": vtkIOLegacy.vtkUnstructuredGridWriter(file_type=t) for t in (1, 2)},
    }
    for ending, writer in writers.items():
        writer.SetInputConnection(reader.GetOutputPort())
        writer.SetFileName(f"{stem}{ending}")
        writer.Write()
        yield Path(f"{stem}{ending}")


def _run(*command: object, folder: Path | None = None) -> None:
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam"} | os.environ
    words = [str(word) for word in command]
    subprocess.run(words, cwd=folder, env=environment, check=True, capture_output=True)


def write_with_tools(stem: Path, for_openfoam: bool) -> Iterator[Path]:
    """Convert Gmsh's files with any CGNS and OpenFOAM tools installed, and yield the paths."""
    if shutil.which("cgnsconvert"):
        for flag in "-a", "-h":
            _run("cgnsconvert", "-f", flag, f"{stem}.cgns", path := Path(f"{stem}{flag}.cgns"))
            yield path
    for style in ("ascii", "binary") if for_openfoam and shutil.which("gmshToFoam") else ():
        (system := Path(f"{stem}-{style}", "system")).mkdir(parents=True)
        for name, text in FOAM_FILES.items():
            header = f"FoamFile {{ version 2.0; format ascii; class dictionary; object {name}; }}\n"
            (system / name).write_text(header + text.format(style))
        _run("gmshToFoam", f"{stem}-22-0.msh", folder=system.parent)
        yield system.parent
        if style == "ascii":
            _run("foamMeshToFluent", folder=system.parent)
            yield from system.parent.glob("fluentInterface/*.msh")
            _run("foamToVTK", "-constant", folder=system.parent)
            yield from system.parent.glob("VTK/*.vtm")


def every_file(
    folder: Path, dimension: int, order: int, n: int, pyramids: bool
) -> Iterator[tuple[Path, Counts]]:
    """Mesh the model, and yield each file that any program writes for it, with Gmsh's counts."""
    expected = mesh_model(dimension, order, n, pyramids)
    stem = folder / f"{dimension}d-order{order}-{n}{'p' * pyramids}"
    writers = (
        write_with_gmsh(stem),
        write_with_meshio(stem),
        write_with_vtk(stem),
        write_with_tools(stem, (dimension, order) == (3, 1)),
    )
    return ((path, expected) for path in itertools.chain(*writers))


def faults(path: Path, expected: Counts, dimension: int) -> list[str]:
    """Read a file, and return how it differs from Gmsh's counts.

    Formats without names have numbers in their place, and some writers leave out the regions.
    """
    mesh = vem.read_mesh(path, thickness=1.0 if dimension == 2 else None)
    found = [] if mesh.n_cells == expected.cells else [f"{mesh.n_cells} cells"]
    found += [] if abs(mesh.volume - 3) < 1e-5 else [f"volume {mesh.volume}"]
    for (name, count), x in zip(expected.faces.items(), (0, 3), strict=True):
        (faces,) = np.nonzero(abs(mesh.face_centroids[:, 0] - x) < 1e-6)
        label = mesh.boundary_names[mesh.face_labels[faces[0]]]
        if (label[0] != "#" and label != name) or len(mesh.faces_named(label)) != count:
            found.append(f"{name} is {label}, with {len(mesh.faces_named(label))} faces")
    named = {n: len(mesh.cells_named(n)) for n in mesh.region_names if n in expected.regions}
    return found + ([] if named in ({}, expected.regions) else [f"regions {named}"])


def compare(folder: Path) -> int:
    """Check every file of every model, and return the number that fail."""
    failures = count = 0
    for (dimension, pyramids), order in itertools.product(
        [(3, True), (3, False), (2, False)], (1, 2)
    ):
        for path, expected in every_file(folder, dimension, order, 2, pyramids):
            try:
                found = faults(path, expected, dimension)
            except (vem.MeshError, IndexError) as error:
                found = [str(error)]
            failures, count = failures + bool(found), count + 1
            if found:
                print(f"{path.relative_to(folder)}: {'; '.join(found)}")
    print(f"{count - failures} of {count} files agree with Gmsh.")
    return failures


def cost(path: Path) -> tuple[float, int]:
    """Return the shortest processor time of several readings, and the peak memory of another."""
    seconds = []
    for _ in range(7):
        start = time.process_time()
        vem.read_mesh(path)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    vem.read_mesh(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak


def scaling(folder: Path) -> None:
    """Print how each format's reading time and memory grow, scaled to ten times the cells."""
    small, large = (
        [(path, expected.cells) for path, expected in every_file(folder, 3, 1, n, False)]
        + list(tetrahedral_files(folder, n))
        for n in (8, 17)
    )
    for (one, few), (other, many) in zip(small, large, strict=True):
        time_ratio, memory_ratio = np.divide(cost(other), cost(one)) * 10 * few / many
        print(f"{other.name}, {many} cells: time {time_ratio:.1f}, memory {memory_ratio:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.formats", description=__doc__)
    parser.add_argument("--scaling", action="store_true", help="measure time and memory instead")
    parser.add_argument("--keep", type=Path, help="an empty folder to leave the files in")
    options = parser.parse_args()
    logging.getLogger("jaxvem").setLevel(logging.ERROR)
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch)).resolve()
        sys.exit(scaling(folder) if options.scaling else bool(compare(folder)))


if __name__ == "__main__":
    main()
