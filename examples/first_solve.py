"""Solve the lid-driven cavity at Re = 100, on Voronoi cells.

python first_solve.py [CELLS]
"""

import sys

import jaxvem as vem

vem.setup()
cells = int(sys.argv[1]) if sys.argv[1:] else 1000

mesh = vem.voronoi_mesh(cells, lloyd=20)
walls = {"zmax": vem.Velocity((1, 0, 0)), "*": vem.NoSlip()}
solution = vem.solve(vem.NavierStokes(viscosity=0.01, boundary=walls), vem.Space(mesh))

print(solution.report)
print("u at the centre:", solution.velocity([0.5, 0.5, 0.5])[0])
print("Drag on the lid:", solution.force("zmax")[0])
solution.write("cavity.vtu")  # for ParaView
