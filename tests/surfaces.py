"""This module builds closed surfaces, and encodes them as STL, OBJ and PLY files."""

import numpy as np
from scipy.spatial import ConvexHull


def ball_triangles(count=600, centre=(0.5, 0.5, 0.5), radius=0.35):
    """Return the unoriented triangles of a Fibonacci sphere, and the volume that they enclose."""
    index = np.arange(count) + 0.5
    z, angle = 1 - 2 * index / count, np.pi * (1 + 5**0.5) * index
    points = np.column_stack([np.cos(angle), np.sin(angle), 0 * z]) * np.sqrt(1 - z**2)[:, None]
    points[:, 2] = z
    hull = ConvexHull(centre + radius * points)
    return hull.points[hull.simplices], hull.volume


def box_triangles(lower, upper):
    hull = ConvexHull(np.where(np.indices((2, 2, 2)).reshape(3, -1).T, upper, lower))
    return hull.points[hull.simplices]


def text_stl(solids):
    lines = []
    for name, triangles in solids.items():
        lines.append(f"solid {name}")
        for corners in triangles:
            vertices = (f"      vertex {x!r} {y!r} {z!r}" for x, y, z in corners.tolist())
            lines += [
                "  facet normal 0 0 0",
                "    outer loop",
                *vertices,
                "    endloop",
                "  endfacet",
            ]
        lines.append(f"endsolid {name}")
    return "\n".join(lines).encode()


def binary_stl(triangles):
    rows = np.zeros(
        len(triangles), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("_", "<u2")]
    )
    rows["corners"] = triangles
    return b"solid by a CAD program".ljust(80) + len(rows).to_bytes(4, "little") + rows.tobytes()


def _indexed(triangles):
    points, faces = np.unique(triangles.reshape(-1, 3), axis=0, return_inverse=True)
    return points, faces.reshape(-1, 3)


def obj(triangles):
    points, faces = _indexed(triangles)
    lines = ["# a surface", "mtllib missing.mtl", "o ball", "vt 0 0", "vn 0 0 1"]
    lines += [f"v {x!r} {y!r} {z!r}" for x, y, z in points.tolist()]
    lines += ["f " + " ".join(f"{i + 1}/1/1" for i in face) for face in faces]
    return "\n".join(lines).encode()


def ply(triangles, binary):
    points, faces = _indexed(triangles)
    header = (
        f"ply\nformat {'binary_big_endian' if binary else 'ascii'} 1.0\n"
        + f"element vertex {len(points)}\n"
        + "".join(f"property double {axis}\n" for axis in "xyz")
        + f"element face {len(faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    )
    if not binary:
        rows = [*points.tolist(), *([3, *face] for face in faces.tolist())]
        return (header + "".join(" ".join(map(repr, row)) + "\n" for row in rows)).encode()
    rows = np.zeros(len(faces), [("count", "u1"), ("points", ">i4", 3)])
    rows["count"], rows["points"] = 3, faces
    return header.encode() + points.astype(">f8").tobytes() + rows.tobytes()


def tube_triangles(*rings):
    """Return the triangles between consecutive closed rings of equally many points."""
    a, b = np.concatenate(rings[:-1]), np.concatenate(rings[1:])
    c, d = (np.roll(part, -1, axis=1).reshape(-1, 3) for part in (rings[:-1], rings[1:]))
    return np.r_[np.stack([a, c, d], axis=1), np.stack([a, d, b], axis=1)]


def fan_triangles(ring):
    return np.stack([ring, np.roll(ring, -1, axis=0), 0 * ring + ring.mean(axis=0)], axis=1)


def circle(count, radius=1.0, z=0.0, phase=0.0):
    angles = phase + np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.column_stack([radius * np.cos(angles), radius * np.sin(angles), z + 0 * angles])


def measure(surface):
    """Check that a Surface is closed and oriented. Return its signed volume and named areas."""
    points, triangles, labels, names, _ = surface._closed
    edges = triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    assert np.array_equal(*(np.sort(edges @ key) for key in ([2**32, 1], [1, 2**32])))
    a, b, c = points[triangles.T]
    vectors = np.cross(b - a, c - a) / 2
    areas = np.bincount(labels, np.linalg.norm(vectors, axis=1))
    return (a * vectors).sum() / 3, dict(zip(names, areas, strict=True))
