"""This package implements the ``jaxvem`` command."""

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
from jaxvem.compilation.notices import announce_compilation
from jaxvem.errors import ConvergenceError

AddCommand = Callable[..., argparse.ArgumentParser]

# Python's garbage collector runs after this many allocations. Tracing creates many objects but
# little garbage, so frequent collections waste time.
OBJECTS_PER_COLLECTION = 200_000

_SOLVE_ERRORS = ConvergenceError, jax.errors.JaxRuntimeError, MemoryError
_INPUT_ERRORS = ValueError, OSError


def _build_parser() -> argparse.ArgumentParser:
    """Build the parser of the ``jaxvem`` command, with its flow and mesh subcommands."""
    description = "Incompressible flow on polyhedral meshes."
    parser = argparse.ArgumentParser("jaxvem", description=description)
    parser.add_argument("--version", action="version", version=version("jaxvem"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    _add_flow_commands(commands.add_parser)
    _add_mesh_commands(commands.add_parser)
    return parser


def _add_flow_commands(add_command: AddCommand) -> None:
    """Define the subcommands ``demo``, ``example`` and ``run``."""
    demo = add_command("demo", help="solve the lid-driven cavity at Re = 100")
    demo.add_argument("--output", type=Path, default=Path(), metavar="FOLDER")
    demo.set_defaults(command=flows.demo)

    example = add_command("example", help="write an example case file, NAME.toml")
    names = sorted(path.stem for path in flows.EXAMPLES.glob("*.toml"))
    example.add_argument("name", choices=names)
    example.add_argument("--quick", action="store_true", help="make it coarse and short")
    example.set_defaults(command=flows.example)

    run = add_command("run", help="solve a case file")
    run.add_argument("case", type=Path, metavar="CASE.toml")
    run.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")
    run.add_argument("--resume", action="store_true", help="continue from the last checkpoint")
    run.add_argument("--quiet", action="store_true", help="show no progress")
    run.add_argument("--devices", metavar="N", help="distribute the cells over N devices, or all")
    job = run.add_argument_group("a job of several processes")
    job.add_argument("--distributed", action="store_true", help="join the job that Slurm started")
    job.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    job.add_argument("--processes", type=int, metavar="N", help="with --coordinator")
    job.add_argument("--process-id", type=int, metavar="I", help="with --coordinator, from 0")
    job.add_argument("--listen", metavar="HOST", help="where process 0 listens; [::] is everywhere")
    job.add_argument(
        "--timeout", type=int, default=100, metavar="SECONDS", help="for an unresponsive process"
    )
    run.set_defaults(command=flows.run)


def _add_mesh_commands(add_command: AddCommand) -> None:
    """Define the subcommands ``mesh`` and ``info``."""
    mesh = add_command("mesh", help="generate a mesh, or convert one, to VTU")
    mesh.add_argument("source", help=f"a mesh, surface or image file, or {', '.join(GENERATORS)}")
    mesh.add_argument("output", type=Path, metavar="OUTPUT.vtu")
    mesh.add_argument("--n", type=int, nargs="+", help="cubes per side, or along x, y and z")
    mesh.add_argument("--cells", type=int, help="the number of Voronoi cells, or in a shape")
    mesh.add_argument("--lloyd", type=int, help="Lloyd iterations, for a centroidal Voronoi mesh")
    mesh.add_argument("--jitter", type=float, help="random vertex displacement, in grid spacings")
    mesh.add_argument("--seed", type=int, help="the seed of the random numbers")
    mesh.add_argument("--box", type=float, nargs=6, metavar=("X0", "Y0", "Z0", "X1", "Y1", "Z1"))
    mesh.add_argument("--scale", type=float, help="a factor for all coordinates")
    mesh.add_argument("--size", metavar="FORMULA", help="the relative width of those cells")
    mesh.add_argument("--periodic", metavar="AXES", help="the periodic axes, as in xz")
    mesh.add_argument(
        "--join",
        nargs=2,
        action="append",
        metavar="NAME",
        help="make these two boundaries a periodic pair",
    )
    mesh.add_argument(
        "--cut",
        nargs=2,
        action="append",
        metavar=("NAME", "SHAPE"),
        help="keep the inside of a surface, an image, a formula, or an inline table of a case file",
    )
    mesh.set_defaults(command=meshes.mesh)

    info = add_command("info", help="describe a mesh, and the cost of a solve on it")
    info.add_argument("mesh", type=Path)
    info.set_defaults(command=meshes.info)

    _add_reading_options(mesh, info)


def _add_reading_options(*commands: argparse.ArgumentParser) -> None:
    """Add the options for reading a mesh file to each of these subcommands."""
    for command in commands:
        command.add_argument("--region", action="append", help="keep only this region; repeatable")
        command.add_argument("--time", help="an OpenFOAM time folder; the latest by default")
        command.add_argument("--thickness", type=float, help="the extrusion depth of a 2D mesh")
        command.add_argument(
            "--merge",
            type=float,
            nargs="?",
            const=True,
            metavar="TOLERANCE",
            help="join cells that touch",
        )


def _configure() -> None:
    """Apply the process-wide settings that suit the command but not a library import."""
    setup()
    jax.config.update("jax_traceback_in_locations_limit", 0)  # they only serve JAX's debuggers
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the encoding may lack a name's letters


def main(arguments: list[str] | None = None) -> int:
    """Run the command with these arguments, or those of ``sys.argv``, and return its exit status.

    The status is 0 on success, 1 if a solve fails, 2 for invalid input and 130 after an
    interruption.
    """
    options = _build_parser().parse_args(arguments)
    verbose = not getattr(options, "quiet", False)
    try:
        with warnings.catch_warnings(), announce_compilation(verbose):
            _configure()
            options.command(options)
    except KeyboardInterrupt:
        print("jaxvem: Interrupted. No output was left half written.", file=sys.stderr)
        return 130
    except (*_SOLVE_ERRORS, *_INPUT_ERRORS) as error:
        print(f"jaxvem: {error}", file=sys.stderr)
        return 2 if isinstance(error, _INPUT_ERRORS) else 1
    return 0
