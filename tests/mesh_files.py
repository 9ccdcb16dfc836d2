"""This module writes one small mesh in each format, following the formats' manuals.

It is the box [0, 2] x [0, 1] x [0, 1]: a cube, then two wedges. Its face at x = 0 is named.
"""

import gzip
import struct

import numpy as np

from tests.meshes import CUBE_POINTS

NAME = "entrée 1"
POINTS = np.r_[CUBE_POINTS, [(2, 0, 0), (2, 1, 0), (2, 0, 1), (2, 1, 1)]]
HEXAHEDRON = [0, 1, 2, 3, 4, 5, 6, 7]
WEDGES = [[1, 8, 9, 5, 10, 11], [1, 9, 2, 5, 11, 6]]
INLET = [0, 3, 7, 4]
VOLUMES = [1, 0.5, 0.5]
FACES = [  # loop, owner; the first two are interior, and the third is the inlet
    *[([1, 2, 6, 5], 0), ([1, 5, 11, 9], 1), (INLET[::-1], 0)],
    *[(loop, 0) for loop in ([0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [2, 3, 7, 6])],
    *[(loop, 1) for loop in ([1, 9, 8], [5, 10, 11], [1, 8, 10, 5], [8, 9, 11, 10])],
    *[(loop, 2) for loop in ([1, 2, 9], [5, 11, 6], [9, 2, 6, 11])],
]
NEIGHBOURS = [2, 2]


def row(values, base=0, separator=" "):
    return separator.join(f"{value + base:g}" for value in values)


def numbered(rows, base=0, separator=" "):
    return "".join(f"{i + 1}{separator}{row(r, base, separator)}\n" for i, r in enumerate(rows))


GMSH_NAMES = f'$PhysicalNames\n1\n2 7 "{NAME}"\n$EndPhysicalNames\n'
GMSH_2 = (
    f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{GMSH_NAMES}$Nodes\n12\n{numbered(POINTS)}$EndNodes\n"
    f"$Elements\n6\n1 15 2 0 1 1\n2 3 2 7 1 {row(INLET, 1)}\n3 5 2 8 1 {row(HEXAHEDRON, 1)}\n"
    f"4 5 2 9 1 {row(HEXAHEDRON, 1)}\n5 6 2 8 1 {row(WEDGES[0], 1)}\n"
    f"6 6 2 8 1 {row(WEDGES[1], 1)}\n$EndElements\n"
)


def gmsh_4(binary=None):
    def put(code, *values):
        if binary:
            return struct.pack(binary + code, *values)
        return (row(values) + "\n").encode()

    def section(name, *parts):
        return b"$%s\n%s\n$End%s\n" % (name, b"".join(parts), name)

    return b"".join(
        [
            section(b"MeshFormat", b"4.1 1 8\n" + put("i", 1) if binary else b"4.1 0 8"),
            GMSH_NAMES.encode(),
            section(
                b"Entities",
                put("4Q", 0, 0, 1, 1),
                put("i6dQiQ", 1, 0, 0, 0, 0, 1, 1, 1, 7, 0),
                put("i6dQQi", 1, 0, 0, 0, 2, 1, 1, 0, 1, 1),
            ),
            section(
                b"Nodes",
                put("4Q3iQ", 1, 12, 11, 22, 3, 1, 0, 12),
                put("12Q36d", *range(11, 23), *POINTS.ravel()),
            ),
            section(
                b"Elements",
                put("4Q", 3, 4, 1, 4),
                put("3i6Q", 2, 1, 3, 1, 1, *np.add(INLET, 11)),
                put("3i10Q", 3, 1, 5, 1, 2, *np.add(HEXAHEDRON, 11)),
                put("3i15Q", 3, 1, 6, 2, 3, *np.add(WEDGES[0], 11), 4, *np.add(WEDGES[1], 11)),
            ),
        ]
    )


ABAQUS = (
    f"*Heading\n** comment\n*Node\n{numbered(POINTS, 0, ', ')}"
    f"*Element, type=C3D8R, elset=Cube\n1, {row(HEXAHEDRON[:4], 1, ', ')},\n"
    f"{row(HEXAHEDRON[4:], 1, ', ')}\n*ELEMENT, TYPE=C3D6\n2, {row(WEDGES[0], 1, ', ')}\n"
    f"3, {row(WEDGES[1], 1, ', ')}\n*Elset, elset=first, generate\n1, 1, 1\n"
    f'*Surface, type=ELEMENT, name="{NAME}"\nFIRST, S6\n'
)
MEDIT = (
    "MeshVersionFormatted 1\n# comment\nDimension\n3\nVertices 12\n"
    + "".join(f"{row(x)} 0\n" for x in POINTS)
    + f"Quadrilaterals\n1\n{row(INLET, 1)} 7\nHexahedra\n1\n{row(HEXAHEDRON, 1)} 0\n"
    + f"Prisms\n2\n{row(WEDGES[0], 1)} 0\n{row(WEDGES[1], 1)} 0\nEnd\n"
)
VTK = (
    "# vtk DataFile Version 3.0\nmaillage é\nASCII\nDATASET UNSTRUCTURED_GRID\n"
    f"POINTS 12 float\n{row(POINTS.ravel())}\nCELLS 4 28\n4 {row(INLET)}\n8 {row(HEXAHEDRON)}\n"
    f"6 {row(WEDGES[0])}\n6 {row(WEDGES[1])}\nCELL_TYPES 4\n9 12 13 13\n"
)
VTU = f"""<?xml version="1.0"?>
<VTKFile type="UnstructuredGrid"><UnstructuredGrid><Piece NumberOfPoints="12" NumberOfCells="4">
<Points><DataArray type="Float64" format="ascii">{row(POINTS.ravel())}</DataArray></Points>
<CellData><DataArray type="Int32" Name="CellEntityIds">7 1 1 1</DataArray></CellData><Cells>
<DataArray type="Int32" Name="connectivity">{row(INLET + HEXAHEDRON + WEDGES[0] + WEDGES[1])}
</DataArray><DataArray type="Int32" Name="offsets">4 12 18 24</DataArray>
<DataArray type="UInt8" Name="types">9 12 13 13</DataArray>
</Cells></Piece></UnstructuredGrid></VTKFile>
"""


def _rf_cell(cell):
    loops = [loop for loop, owner in FACES if owner == cell]
    loops += [FACES[i][0] for i, other in enumerate(NEIGHBOURS) if other == cell]
    return f"{cell} {len(loops)}\n" + numbered([[len(f), *np.add(f, 1)] for f in loops])


def openfoam(faces=FACES, neighbours=NEIGHBOURS):
    def file(kind, items):
        body = "\n".join(map(str, items))
        head = f"/* é */\nFoamFile\n{{\n format ascii;\n class {kind};\n}}\n// * //\n"
        return f"{head}{len(items)}\n(\n{body}\n)\n"

    first = len(neighbours)
    patches = [("entrée", 1, first), ("boundary", len(faces) - first - 1, first + 1)]
    return {
        "faces": file("faceList", [f"{len(loop)}({row(loop)})" for loop, _ in faces]),
        "points": file("vectorField", [f"({row(x)})" for x in POINTS]),
        "owner": file("labelList", [owner for _, owner in faces]),
        "neighbour": file("labelList", neighbours),
        "boundary": file(
            "polyBoundaryMesh", ["{} {{ nFaces {}; startFace {}; }}".format(*p) for p in patches]
        ),
    }


# Each format has its files, of which the first is opened, and the name that the inlet gets.
TEXT_FORMATS = {
    "gmsh2": ({"a.msh": GMSH_2}, NAME),
    "gmsh4": ({"a.msh": gmsh_4().decode()}, NAME),
    "abaqus": ({"a.inp": ABAQUS}, NAME),
    "medit": ({"a.mesh": MEDIT}, "#7"),
    "vtk": ({"a.vtk": VTK}, None),
    "vtu": ({"a.vtu": VTU}, "#7"),
    "openfoam": (openfoam(), "entrée"),
    "rf": (
        {
            "a.ele": "# é\n3 0\n" + "".join(map(_rf_cell, range(3))),
            "a.node": "12 3 0 0\n" + numbered(POINTS),
        },
        None,
    ),
}
ENCODINGS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf16be unmarked": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def save(folder, files, encode=str.encode, rename=str):
    """Write the files, and return the path of the first."""
    folder.mkdir(exist_ok=True)
    for name, content in files.items():
        data = encode(content) if isinstance(content, str) else content
        (folder / rename(name)).write_bytes(data)
    return folder / rename(next(iter(files)))
