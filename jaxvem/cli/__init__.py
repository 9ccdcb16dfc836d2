"""The ``jaxvem`` command."""

import argparse
import gc
import io
import sys
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import jax

from jaxvem.cases.meshing import GENERATORS
from jaxvem.cli import flows, meshes
from jaxvem.compilation.disk import setup
from jaxvem.compilation.notices import announcing_compilation
from jaxvem.runtime.errors import ConvergenceError

AddCommand = Callable[..., argparse.ArgumentParser]

# New objects between two of Python's collections. Tracing makes many objects and little garbage.
OBJECTS_PER_COLLECTION = 200_000


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "jaxvem", description="Incompressible flow on polyhedral meshes."
    )
    parser.add_argument("--version", action="version", version=version("jaxvem"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    _add_flow_commands(commands.add_parser)
    _add_mesh_commands(commands.add_parser)
    return parser


def _add_flow_commands(add_command: AddCommand) -> None:
    demo = add_command("demo", help="solve the lid-driven cavity at Re = 100")
    demo.add_argument("--output", type=Path, default=Path(), metavar="FOLDER")
    demo.set_defaults(command=flows.demo)

    example = add_command("example", help="write an example case file, NAME.toml")
    example.add_argument(
        "name", choices=sorted(path.stem for path in flows.EXAMPLES.glob("*.toml"))
    )
    example.add_argument("--quick", action="store_true", help="make it coarse and short")
    example.set_defaults(command=flows.example)

    run = add_command("run", help="solve a case file")
    run.add_argument("case", type=Path, metavar="CASE.toml")
    run.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")
    run.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
    run.add_argument("--quiet", action="store_true", help="show no progress")
    run.add_argument("--devices", metavar="N", help="share the cells among N devices, or all")
    job = run.add_argument_group("a job of several processes")
    job.add_argument("--distributed", action="store_true", help="join it, as Slurm describes it")
    job.add_argument("--coordinator", metavar="HOST:PORT", help="join it here, at process 0")
    job.add_argument("--processes", type=int, metavar="N", help="with --coordinator")
    job.add_argument("--process-id", type=int, metavar="I", help="with --coordinator, from 0")
    job.add_argument("--listen", metavar="HOST", help="where process 0 listens; [::] is everywhere")
    job.add_argument(
        "--timeout", type=int, default=100, metavar="SECONDS", help="give up on a silent process"
    )
    run.set_defaults(command=flows.run)


def _add_mesh_commands(add_command: AddCommand) -> None:
    mesh = add_command("mesh", help="generate a mesh, or convert one, to VTU")
    mesh.add_argument("source", help=f"a mesh file, or one of {', '.join(GENERATORS)}")
    mesh.add_argument("output", type=Path, metavar="OUTPUT.vtu")
    mesh.add_argument("--n", type=int, nargs="+", help="cubes a side, or along x, y and z")
    mesh.add_argument("--cells", type=int, help="Voronoi cells")
    mesh.add_argument("--lloyd", type=int, help="steps towards a centroidal Voronoi mesh")
    mesh.add_argument("--jitter", type=float, help="of the points of tetrahedra, in spacings")
    mesh.add_argument("--seed", type=int, help="of the random numbers")
    mesh.add_argument("--box", type=float, nargs=6, metavar=("X0", "Y0", "Z0", "X1", "Y1", "Z1"))
    mesh.add_argument("--scale", type=float, help="a factor for all coordinates")
    mesh.add_argument("--size", metavar="FORMULA", help="in proportion to the Voronoi cells' width")
    mesh.add_argument("--periodic", metavar="AXES", help="along which opposite sides are joined")
    mesh.add_argument(
        "--join", nargs=2, action="append", metavar="NAME", help="join these two boundaries"
    )
    mesh.add_argument(
        "--cut",
        nargs=2,
        action="append",
        metavar=("NAME", "SHAPE"),
        help="keep the inside of a surface file, a formula, or an inline table of a case file",
    )
    mesh.set_defaults(command=meshes.mesh)

    info = add_command("info", help="describe a mesh, and what a solve on it needs")
    info.add_argument("mesh", type=Path)
    info.set_defaults(command=meshes.info)

    _add_reading_options(mesh, info)


def _add_reading_options(*commands: argparse.ArgumentParser) -> None:
    for command in commands:
        command.add_argument("--region", action="append", help="keep only it; may be repeated")
        command.add_argument("--time", help="an OpenFOAM time folder; the latest by default")
        command.add_argument("--thickness", type=float, help="of a 2D mesh")
        command.add_argument(
            "--merge",
            type=float,
            nargs="?",
            const=True,
            metavar="TOLERANCE",
            help="join cells that touch",
        )


def _configure() -> None:
    setup()
    jax.config.update("jax_traceback_in_locations_limit", 0)  # they only serve JAX's debuggers
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal


def main(arguments: list[str] | None = None) -> int:
    """The exit status: 1 for a solve that failed, 2 for bad input, 130 for an interruption."""
    options = _parser().parse_args(arguments)
    try:
        with (
            warnings.catch_warnings(),
            announcing_compilation(not getattr(options, "quiet", False)),
        ):
            _configure()
            options.command(options)
    except KeyboardInterrupt:
        print("jaxvem: Interrupted. No output was left half written.", file=sys.stderr)
        return 130
    except (
        ConvergenceError,
        jax.errors.JaxRuntimeError,
        MemoryError,
        ValueError,
        OSError,
    ) as error:
        print(f"jaxvem: {error}", file=sys.stderr)
        return 2 if isinstance(error, ValueError | OSError) else 1
    return 0
