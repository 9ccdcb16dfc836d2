"""Print the linear iterations of the Stokes cavity with stiff terms, as a Markdown table."""

import jax.numpy as jnp
import numpy as np

import jaxvem as vem

RATIO = 1000  # of each term to the viscous one, on the scale of a cell
LID, AXIS = {"zmax": vem.Velocity((1, 0, 0)), "*": vem.NoSlip()}, np.array([0, 0, 1.0])
TERMS = {
    "None": lambda c: [],
    "Isotropic drag": lambda c: [vem.BodyForce(lambda at: -c * at.u)],
    "Drag in the ratios 1 : 0.5 : 0.2": lambda c: [_drag(c * np.array([1, 0.5, 0.2]))],
    "Drag in the ratios 1 : 0.1 : 0.001": lambda c: [_drag(c * np.array([1, 0.1, 0.001]))],
    "Forchheimer's drag": lambda c: [vem.BodyForce(lambda at: -c * jnp.linalg.norm(at.u) * at.u)],
    "Coriolis force": lambda c: [vem.BodyForce(lambda at: -c * jnp.cross(AXIS, at.u))],
    "`Rotation`": lambda c: [vem.Rotation(c * AXIS, (0.5, 0.5, 0.5))],
}


def _drag(coefficients: np.ndarray) -> vem.BodyForce:
    return vem.BodyForce(lambda at: -coefficients * at.u)


def iterations(terms: list, space: vem.Space) -> str:
    report = vem.solve(vem.Stokes(1.0, LID, terms=terms), space, tolerance=1e-8).report
    steps = int(report.newton_steps)
    return f"{report.linear_iterations}" + f", in {steps} Newton steps" * (steps > 2)


def main() -> None:
    vem.setup()
    spaces = vem.Space(vem.cube_mesh(10)), vem.Space(vem.voronoi_mesh(500, lloyd=10))
    print("| Term | 1,000 cubes | 500 CVT cells |\n|---|---|---|")
    for name, terms in TERMS.items():
        counts = (iterations(terms(RATIO * s.mesh.n_cells ** (2 / 3)), s) for s in spaces)
        print(f"| {name} | {' | '.join(counts)} |", flush=True)


if __name__ == "__main__":
    main()
