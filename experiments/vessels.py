"""Solve real and made-up vessels on meshes from ``mesh_shape``, and compare coarse with fine.

python -m experiments.vessels tree [--cells 5000 40000]
python -m experiments.vessels AORTA.stl [--cells 5000 40000]

The aorta is VMTK's open-ended test surface, in millimetres.
"""

import argparse
import operator
import time
from functools import reduce

import numpy as np

import jaxvem as vem
from jaxvem.shapes import Cylinder, HalfSpace, Shape, Sphere, Surface

# Each branch of the tree has its parent's index, its far end and its radius.
BRANCHES = (
    (None, (78, 0, 0), 8),
    (0, (143, 46, 12), 6),
    (0, (115, -53, -19), 4.5),
    (1, (205, 50, 40), 5),
    (1, (155, 90, -9), 2.5),
    (2, (161, -71, -40), 3.5),
    (2, (105, -84, 9), 2),
    (4, (177, 105, -25), 2),
    (4, (143, 105, -3), 1),
    (6, (115, -99, 28), 1.5),
    (6, (90, -93, 12), 1),
)
JOINT = 1.1  # the radius of the ball at a junction, relative to that of the parent branch
OUTLETS = [i for i in range(len(BRANCHES)) if all(i != parent for parent, *_ in BRANCHES)]


def tree() -> Shape:
    """Return a tree of straight tubes with radii from 8 to 1, whose inlet is at the origin."""
    members: list[Shape] = []
    for index, (parent, end, radius) in enumerate(BRANCHES):
        start = (0, 0, 0) if parent is None else BRANCHES[parent][1]
        axis = np.subtract(end, start)
        members += [Cylinder(start, axis, radius) & HalfSpace(start, -axis) & HalfSpace(end, axis)]
        members += [Sphere(end, JOINT * radius)] * (index not in OUTLETS)
    return reduce(operator.or_, members)


def tree_mesh(cells: int) -> vem.Mesh:
    """Mesh the tree, and name the flat end of each outlet after the branch's index."""
    mesh = vem.mesh_shape(tree(), cells)
    for index in OUTLETS:
        parent, end, radius = BRANCHES[index]
        axis = np.subtract(end, BRANCHES[parent][1])

        def is_on_end(x, end=end, axis=axis, radius=radius):
            offset = x - np.array(end)
            return (abs(offset @ axis) < 1e-6) & (offset @ offset < 2 * radius**2)

        mesh = mesh.with_boundary(f"outlet {index}", is_on_end)
    return mesh


def tree_flow(cells: int) -> tuple[vem.Solution, dict[str, float]]:
    """Return the flow at Re = 50 in the trunk, and the fraction of it in each outlet."""
    mesh, rate = tree_mesh(cells), 200 * np.pi
    outlets = {f"outlet {index}": vem.Outflow() for index in OUTLETS}
    flow = vem.NavierStokes(1.0, {"xmin": vem.Inflow(rate), **outlets, "wall": vem.NoSlip()})
    solution = vem.solve(flow, vem.Space(mesh), tolerance=1e-7)
    print(f"The tree fills {mesh.volume / np.ptp(mesh.points, axis=0).prod():.2%} of its box")
    return solution, {name: solution.flux(name) / rate for name in outlets}


def aorta_flow(path: str, cells: int) -> tuple[vem.Solution, dict[str, float]]:
    """Return the steady flow of blood into the largest end, its pressure drop and its shear."""
    mesh, outlet = vem.mesh_shape(Surface(path, 1e-3), cells), vem.Outflow(resistance=1.6e9)
    boundary = {"end1": vem.Inflow(15e-6), "end2": outlet, "end3": outlet, "wall": vem.NoSlip()}
    solution = vem.solve(vem.NavierStokes(0.004, boundary, density=1060), vem.Space(mesh))
    inlet, *outlets = (solution.mean_pressure(f"end{i}") for i in (1, 2, 3))
    areas = {name: mesh.face_areas[mesh.faces_named(name)] for name in mesh.boundary_names}
    shear = np.linalg.norm(solution.wall_shear("wall"), axis=1)
    return solution, {
        "volume, mm³": 1e9 * mesh.volume,
        **{f"{name}, mm²": 1e6 * values.sum() for name, values in areas.items()},
        "pressure drop, Pa": inlet - np.mean(outlets),
        "mean wall shear, Pa": np.average(shear, weights=areas["wall"]),
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.vessels", description=__doc__)
    parser.add_argument("vessel", help='"tree", or the path of the aorta')
    parser.add_argument("--cells", type=int, nargs="+", default=[5000, 40000])
    options, last = parser.parse_args(), {}
    vem.setup()
    for cells in options.cells:
        start, is_tree = time.process_time(), options.vessel == "tree"
        solution, values = tree_flow(cells) if is_tree else aorta_flow(options.vessel, cells)
        print(f"{solution.mesh}, {time.process_time() - start:.0f} s\n{solution.report}")
        for name, value in values.items():
            change = (
                f", from which the last differs by {last[name] / value - 1:.2%}" if last else ""
            )
            print(f"  {name}: {value:.6g}{change}", flush=True)
        last = values
        del solution


if __name__ == "__main__":
    main()
