"""This module writes 2D Fluent meshes of rectangles, with face zones chosen by position."""

import struct

import numpy as np

KINDS = {"interior": 2, "wall": 3, "symmetry": 7, "interface": 24, "axis": 37}


def lattice(xs, ys):
    """Return the points and the quadrilaterals of a tensor-product grid."""
    index = np.arange(len(xs) * len(ys)).reshape(len(xs), -1)
    corners = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
    return np.array([(x, y) for x in xs for y in ys], float), np.stack(corners, -1).reshape(-1, 4)


def fluent_2d(blocks, zone_of, solids=(), line_ends=None, move=lambda points: points):
    """Return a Fluent file with a cell zone for each block, which has its own points and cells.

    ``zone_of(x, y, cells)`` gives the type and the name of the zone for the edge with this midpoint
    and these cells, or None for a plain wall or the interior. ``solids`` lists the solid blocks,
    and ``move`` transforms the points. If ``line_ends`` is a pair of byte strings, the numbers are
    binary, and are written between the two.
    """
    starts = np.cumsum([0, *(len(points) for points, _ in blocks)])
    points, edges, zones = np.vstack([points for points, _ in blocks]), {}, {}
    cells = np.vstack([cells + start for (_, cells), start in zip(blocks, starts, strict=False)])
    for number, cell in enumerate(cells):
        for edge in zip(cell, np.roll(cell, -1), strict=True):
            edges.setdefault(tuple(sorted(edge)), []).append(number)
    for edge, adjacent in edges.items():
        default = ("wall", "walls") if len(adjacent) == 1 else ("interior", "inside")
        zone = zone_of(*points[list(edge)].mean(axis=0), adjacent) or default
        zones.setdefault(zone, []).append(np.add([*edge, *adjacent, -1][:4], 1))

    def section(index, header, values, code):
        if line_ends is None:
            text = " ".join(f"{value:x}" if code == "i" else str(value) for value in values)
            return f"({index} ({header})(\n{text}))\n".encode()
        body = struct.pack(f"<{len(values)}{code}", *values).join(line_ends)
        template = b"(30%d (%s)\n(%s)End of Binary Section   30%d)\n"
        return template % (index, header.encode(), body, index)

    text, last = section(10, f"1 1 {len(points):x} 1 2", move(points).ravel(), "d"), 0
    for number, ((kind, name), rows) in enumerate(zones.items(), 20):
        header = f"{number:x} {last + 1:x} {(last := last + len(rows)):x} {KINDS.get(kind, 5):x} 2"
        text += section(13, header, np.ravel(rows), "i")
        text += f"(45 ({number} {kind} {name})())".encode()
    last = 0
    for number, (_, quads) in enumerate(blocks):
        kind = "solid" if number in solids else "fluid"
        text += f"(12 ({number + 2} {last + 1:x} {(last := last + len(quads)):x} 1 3))".encode()
        text += f"(45 ({number + 2} {kind} block{number})())".encode()
    return text
