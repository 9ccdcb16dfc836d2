"""Wrote the files beside it, with jaxvem and the tests of commit 5be4d09 on the path."""

import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxvem as vem
from jaxvem.cli import main
from tests.mesh_files import TEXT_FORMATS, save

jax.config.update("jax_enable_x64", True)
os.chdir(Path(__file__).parent)
PROBES = np.random.default_rng(0).uniform(0.1, 0.9, (3, 3))

lid = {"zmax": vem.Velocity((1, 0, 0)), "*": vem.NoSlip()}
duct = {"entrée": vem.Outflow(1.0), "xmax": vem.Outflow(), "*": vem.NoSlip()}
inlet = vem.tetra_mesh(1).with_boundary("entrée", lambda x: x[0] < 1e-9)
paper = {"reduced": False, "projection": "h1", "stabilisation": "d-recipe"}
solutions = {
    "cavity.npz": vem.solve(vem.NavierStokes(0.05, lid), vem.Space(vem.voronoi_mesh(4))),
    "duct.npz": vem.solve(vem.Stokes(1.0, duct, jnp.sin, 2.0), vem.Space(inlet, 3, **paper)),
}
values = {"probes": PROBES, "solutions": {}, "cases": {}, "meshes": {}}
for name, solution in solutions.items():
    solution.save(name)
    names = solution.mesh.boundary_names
    values["solutions"][name] = {
        "degree": solution.degree,
        "boundary_names": names,
        "report": solution.report._asdict(),
        "numbers": {
            "dofs": solution.dofs @ np.cos(np.arange(len(solution.dofs))),
            "velocity": solution.velocity(PROBES),
            "velocity_gradient": solution.velocity_gradient(PROBES),
            "pressure": solution.pressure(PROBES),
            "flux": np.array([solution.flux(name) for name in names]),
            "force": np.array([solution.force(name) for name in names]),
            "dissipation": solution.dissipation(),
            "integrate": solution.integrate(lambda x, u, grad_u, p: p * u + grad_u @ x),
        },
    }

for kind, (files, _) in TEXT_FORMATS.items():
    mesh = vem.read_mesh(path := save(Path(kind), files))
    values["meshes"][str(path)] = {n: len(mesh.faces_named(n)) for n in mesh.boundary_names}

assert main(["example", "cavity"]) == main(["example", "duct"]) == 0
assert main(["mesh", "cubes", "cubes.vtu", "--n", "3", "--box", *"000222"]) == 0
for name in "channel", "restart":
    assert main(["run", f"{name}.toml", "--json", "results.json"]) == 0
    values["cases"][name] = json.loads(Path("results.json").read_text("utf-8"))
for path in "results.json", "channel.vtu", "channel.png":
    os.remove(path)
Path("values.json").write_text(json.dumps(values, default=lambda a: a.tolist(), indent=1) + "\n")
