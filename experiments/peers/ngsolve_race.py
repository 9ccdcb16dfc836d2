"""Solve the paper's Example 2 in NGSolve, with Taylor-Hood elements on tetrahedra.

Newton starts from the Stokes flow, and stops when a step is below 1e-10 of the solution. Each step
is solved by GMRES, with one of these preconditioners:

    krylov          block triangular: multigrid for the velocity, a mass matrix for the pressure
    sparsecholesky  the Stokes matrix, factorised once
    pardiso         likewise, with MKL
"""

import argparse
import json
import time

import ngsolve as ng
import numpy as np
from netgen import meshing
from netgen.occ import unit_cube
from ngsolve import CF, Grad, InnerProduct, Sym, div, dx
from ngsolve.krylovspace import GMRESSolver

AXES = ng.x, ng.y, ng.z
TOLERANCE, MAX_STEPS = 1e-10, 20
FORCING = 1e-3, 1e-3, 1e-4  # the tolerances of the first two linear solves, and of the rest
# An assembled Jacobian is reused once the steps are this small.
SMALL_STEP = 1e-3
# A tiny pressure mass makes factorising without pivoting safe. GMRES removes its effect.
SHIFT = 1e-9


def exact_fields() -> tuple[CF, CF, CF]:
    """Return the velocity, its gradient and the force, for the viscous term -div ε(u)."""
    sx, sy, sz = (ng.sin(ng.pi * t) for t in AXES)
    cx, cy, cz = (ng.cos(ng.pi * t) for t in AXES)
    velocity = sx * cy * cz, cx * sy * cz, -2 * cx * cy * sz
    pressure = 8 * sx * cx * sy * cy * sz * cz
    gradient = tuple(u.Diff(t) for u in velocity for t in AXES)
    force = tuple(
        1.5 * ng.pi**2 * velocity[i]
        + pressure.Diff(AXES[i])
        + sum(gradient[3 * i + j] * velocity[j] for j in range(3))
        for i in range(3)
    )
    return CF(velocity).Compile(), CF(gradient, dims=(3, 3)).Compile(), CF(force).Compile()


def cube_mesh(size: float) -> ng.Mesh:
    """Mesh the unit cube, and split each tetrahedron that has no interior vertex into four.

    Such a tetrahedron could carry a spurious pressure mode.
    """
    mesh = unit_cube.GenerateMesh(maxh=size)
    points = np.array(mesh.Coordinates())
    cells = mesh.Elements3D().NumPy()["nodes"][:, :4] - 1
    skin = mesh.Elements2D().NumPy()["nodes"][:, :3] - 1
    outer = np.isin(cells, skin).all(axis=1)
    centres = len(points) + np.arange(outer.sum())[:, None]
    quarters = [np.where(np.arange(4) == corner, centres, cells[outer]) for corner in range(4)]
    split = meshing.Mesh(dim=3)
    split.AddPoints(np.vstack([points, points[cells[outer]].mean(axis=1)]))
    for dim, table in (3, np.vstack([cells[~outer], *quarters])), (2, skin):
        region = split.AddRegion(f"dimension {dim}", dim=dim)
        split.AddElements(dim=dim, index=region, data=np.ascontiguousarray(table, np.int32), base=0)
    return ng.Mesh(split)


def quadrature(degree: int) -> object:
    """Return the volume measure with a quadrature rule that is exact to this degree."""
    return dx(intrules={ng.TET: ng.IntegrationRule(ng.TET, degree)})


class BlockTriangular(ng.BaseMatrix):
    """This preconditions the Stokes matrix, with three scalar Laplacians as its viscous block."""

    def __init__(self, space: ng.FESpace, order: int) -> None:
        super().__init__()
        self.space, (velocities, pressures) = space, space.components
        s, t = ng.H1(space.mesh, order=order, dirichlet=".*").TnT()
        laplacian = ng.BilinearForm(0.5 * Grad(s) * Grad(t) * dx, symmetric=True)
        self.multigrid = ng.Preconditioner(laplacian, "multigrid", inverse="sparsecholesky")
        self.laplacian = laplacian.Assemble()
        p, q = pressures.TnT()
        self.mass = ng.BilinearForm(p * q * dx, symmetric=True).Assemble()
        self.inverse_mass = self.mass.mat.Inverse(inverse="sparsecholesky")
        self.gradient = ng.BilinearForm(-p * div(velocities.TestFunction()) * dx).Assemble()
        self.work = self.gradient.mat.CreateColVector()

    def Shape(self) -> tuple[int, int]:
        return self.space.ndof, self.space.ndof

    def CreateVector(self, _: bool) -> ng.BaseVector:
        return ng.BaseVector(self.space.ndof)

    def Mult(self, residual: ng.BaseVector, result: ng.BaseVector) -> None:
        velocity, pressure, n = self.space.Range(0), self.space.Range(1), len(self.work) // 3
        result[pressure].data = -(self.inverse_mass * residual[pressure])
        self.work.data = residual[velocity] - self.gradient.mat * result[pressure]
        for start in 0, n, 2 * n:
            result[start : start + n].data = self.multigrid.mat * self.work[start : start + n]


class Equations:
    """This holds the discrete Navier-Stokes equations, and solves them by Newton's method."""

    def __init__(self, mesh: ng.Mesh, k: int, solver: str) -> None:
        velocity, _, force = exact_fields()
        space = ng.VectorH1(mesh, order=k, dirichlet=".*") * ng.H1(mesh, order=k - 1)
        (u, p), (v, q) = space.TnT()
        self.state, self.assembles = ng.GridFunction(space), solver == "krylov"
        flow = self.state.components[0]
        flow.Set(velocity, ng.BND, dual=True)  # keeps the net flux exactly zero
        stokes = InnerProduct(Sym(Grad(u)), Sym(Grad(v))) - div(u) * q - div(v) * p
        stokes = stokes.Compile() * quadrature(2 * k - 2)
        self.stokes = ng.BilinearForm(stokes).Assemble().mat
        self.load = ng.LinearForm(InnerProduct(force, v) * quadrature(2 * k + 2)).Assemble().vec
        convection, tangent = (
            InnerProduct(term, v).Compile() * quadrature(2 * k)
            for term in (Grad(u) * u, Grad(u) * flow + Grad(flow) * u)
        )
        self.convection = ng.BilinearForm(convection, nonassemble=True)
        # For a few iterations, the tangent is quicker without a matrix.
        self.tangent = ng.BilinearForm(tangent, nonassemble=not self.assembles)
        free = ng.BitArray(space.FreeDofs())
        if solver == "krylov":
            self.preconditioner = BlockTriangular(space, k)
        else:
            free.Clear(space.components[0].ndof)  # pins one pressure
            options = {"symmetric": True, "symmetric_storage": True}
            self.shifted = ng.BilinearForm(stokes - SHIFT * p * q * dx, **options).Assemble()
            flags = {"ordering": "metis", "refinement": 0} if solver == "pardiso" else {}
            self.preconditioner = self.shifted.mat.Inverse(free, inverse=solver, flags=flags)
        self.mask = ng.Projector(free, True)

    def jacobian(self) -> ng.BaseMatrix:
        if not self.assembles:
            return self.stokes + self.tangent.mat
        matrix = self.tangent.Assemble().mat
        matrix.AsVector().data += self.stokes.AsVector()
        return matrix

    def solve(self) -> None:
        x, jacobian, change = self.state.vec, self.stokes, 1.0
        residual, convected, step = (x.CreateVector() for _ in range(3))
        for number in range(MAX_STEPS):
            residual.data = self.load - self.stokes * x
            if number > 0:
                self.convection.Apply(x, convected)
                residual.data -= convected
                jacobian = self.jacobian() if number == 1 or change > SMALL_STEP else jacobian
            residual.data = self.mask * residual
            limits = {"tol": FORCING[min(number, 2)], "atol": 0.1 * TOLERANCE * x.Norm()}
            gmres = GMRESSolver(
                self.mask @ jacobian, pre=self.preconditioner, maxiter=400, **limits
            )
            step.data = gmres.Solve(residual)
            x.data += step
            if (change := step.Norm() / x.Norm()) < TOLERANCE:
                return
        raise SystemExit(f"Newton did not converge: its last step was {change:.1e}.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("order", type=int)
    parser.add_argument("size", type=float, help="the largest size of a cell")
    parser.add_argument("solver", choices=["krylov", "sparsecholesky", "pardiso"])
    options = parser.parse_args()
    ng.SetHeapSize(100_000_000)
    with ng.TaskManager():
        mesh, start = cube_mesh(options.size), time.perf_counter()
        equations = Equations(mesh, options.order, options.solver)
        equations.solve()
        seconds = time.perf_counter() - start
        gap = Grad(equations.state.components[0]) - exact_fields()[1]
        square = ng.Integrate(InnerProduct(gap, gap).Compile(), mesh, order=2 * options.order + 4)
    print(json.dumps({"unknowns": len(equations.load), "h1": square**0.5, "seconds": seconds}))


if __name__ == "__main__":
    main()
