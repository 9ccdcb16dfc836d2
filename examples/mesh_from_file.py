"""Solve a pressure-driven flow on a mesh file that has the boundaries "inlet" and "outlet".

python mesh_from_file.py [MESH]
"""

import sys

import jaxvem as vem

vem.setup()
path = sys.argv[1] if sys.argv[1:] else "duct.vtu"

if not sys.argv[1:]:  # write a small square duct to try it on
    duct = vem.cube_mesh(3).with_boundary("inlet", lambda x: x[0] < 1e-9)
    duct.with_boundary("outlet", lambda x: x[0] > 1 - 1e-9).write(path)

mesh = vem.read_mesh(path)
print(mesh)  # shows the names that the conditions can use
ends = {"inlet": vem.Outflow(pressure=1.0), "outlet": vem.Outflow(pressure=0.0)}
flow = vem.Stokes(viscosity=1.0, boundary={**ends, "*": vem.NoSlip()})
solution = vem.solve(flow, vem.Space(mesh))

print("Flow in:", -solution.flux("inlet"))
print("Flow out:", solution.flux("outlet"))
solution.plot("duct.png")
