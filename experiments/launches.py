"""Count the kernels that a GPU would launch in one GMRES iteration, without a GPU.

XLA compiles a cavity's solve for a device that is only described. The count is that of the fusions,
library calls and copies in the optimised body of Arnoldi's loop, each times the lengths of the
loops around it. A loop of unknown length counts once. Nothing is run or tuned on a GPU.

It needs JAX's CUDA plugin, and a ``GpuTargetConfigProto`` in text form, such as those that XLA's
repository has for the H100.
"""

import argparse
import os
import re
from collections import Counter
from pathlib import Path
from unittest import mock

os.environ.update(
    JAX_PLATFORMS="cpu",
    JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1",  # that check needs a driver
    JAXVEM_TUNING="gpu",
    XLA_FLAGS="--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false",
)

import jax
from jax.experimental import topologies

import jaxvem as vem
from jaxvem.drivers import stages

MESHES = {
    "voronoi": vem.voronoi_mesh,
    "cubes": lambda cells: vem.cube_mesh(round(cells ** (1 / 3))),
    "tetrahedra": lambda cells: vem.tetra_mesh(round((cells / 6) ** (1 / 3))),
}
LID = {"zmax": vem.Velocity((1, 0, 0)), "*": vem.NoSlip()}
# These instructions launch nothing.
FREE = re.compile(r"parameter|constant|bitcast|tuple|get-tuple-element|opt-barrier|.*-done")
INSTRUCTION = re.compile(r"^ +(?:ROOT )?%\S+ = .*? ([a-z-]+)\((.*)$", re.MULTILINE)
COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)


class _CapturedError(Exception):
    """This ends a solve at its main stage, and carries that stage's arguments."""


def compiled_for(target: str, flow: vem.Stokes | vem.NavierStokes, space: vem.Space) -> str:
    """Return the optimised HLO of a solve's main stage, for the GPU that ``target`` describes."""

    def capture(*arguments: object) -> None:
        raise _CapturedError(*arguments)

    try:
        with mock.patch.object(stages, "_advance", capture):
            vem.solve(flow, space)
    except _CapturedError as captured:
        arrays = captured.args
    topology = topologies.get_topology_desc("gpu", "cuda", target_config=target, topology="1x1x1")
    device = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(lambda a: a.update(sharding=device), jax.eval_shape(lambda: arrays))
    return jax.jit(lambda *a: stages._advance(*a)).lower(*shapes).compile().as_text()


def launches(hlo: str) -> Counter[str]:
    """Return the launches of one iteration, by the innermost named scope."""
    computations = {name: INSTRUCTION.findall(text) for name, text in COMPUTATION.findall(hlo)}

    def count_iteration(loop: str, scope: str) -> Counter[str]:
        # XLA does not evaluate the condition of a loop whose length it knows.
        roles = ["body"] if "known_trip_count" in loop else ["body", "condition"]
        names = (re.search(rf"{role}=%([\w.-]+)", loop)[1] for role in roles)
        counts = Counter[str]()
        for kind, rest in (each for name in names for each in computations[name]):
            inner_scope = (re.findall(r"\[([A-Za-z][A-Za-z -]+)\]", rest) or [scope])[-1]
            if kind == "while":
                length = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                for name, count in count_iteration(rest, inner_scope).items():
                    counts[name] += count * (int(length[1]) if length else 1)
            elif kind in ("call", "conditional"):
                raise ValueError(f"An iteration has a {kind}, which this count cannot follow.")
            elif not FREE.fullmatch(kind):
                counts[inner_scope] += 1
        return counts

    # Arnoldi's loop is the largest of those directly inside the loop over restarts.
    loops = [
        rest
        for instructions in computations.values()
        for kind, rest in instructions
        if kind == "while" and '[GMRES]/while/body/while"' in rest
    ]
    return max((count_iteration(loop, "GMRES") for loop in loops), key=Counter.total)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", type=Path, help="the file that describes the GPU")
    parser.add_argument("--cells", type=int, default=20_000)
    parser.add_argument("--mesh", choices=MESHES, default="voronoi")
    parser.add_argument("--reynolds", type=float, default=0, help="0 gives a Stokes flow")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    flow = vem.NavierStokes(1 / options.reynolds, LID) if options.reynolds else vem.Stokes(1.0, LID)
    space = vem.Space(MESHES[options.mesh](options.cells))
    counts = launches(compiled_for(options.target.read_text(), flow, space))
    for scope, count in [*counts.most_common(), ("total", counts.total())]:
        print(f"{scope:16}{count:6}")


if __name__ == "__main__":
    main()
