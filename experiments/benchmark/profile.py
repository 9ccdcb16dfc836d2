"""This module profiles a compiled function by the library's named scopes in square brackets."""

import re
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import jax

_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%?(\S+) = .*? ([\w-]+)\((?:.*op_name=\"(.*?)\")?", re.M)
_SCOPE = re.compile(r"\[(.*?)\]")
_CONTAINERS = "while", "conditional", "call"  # their time is that of the kernels in them


def _scope_paths(program: str) -> dict[str, str]:
    """Return each kernel's path of scopes. A kernel without one takes that of the previous one."""
    paths, path = {}, ""
    for name, kind, own_path in _INSTRUCTION.findall(program):
        path = own_path or path
        if kind not in _CONTAINERS:
            paths[name] = path
    return paths


def kernel_seconds(function: Callable, *arguments: object) -> Counter[tuple[str, str]]:
    """Compile a function and profile one call of it, as ``compiled_profile`` does."""
    return compiled_profile(jax.jit(function).lower(*arguments).compile(), *arguments)


def compiled_profile(compiled: jax.stages.Compiled, *arguments: object) -> Counter[tuple[str, str]]:
    """Return the seconds that each kernel takes in one call, by its name and its path of scopes."""
    paths = _scope_paths(compiled.as_text())
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(compiled(*arguments))
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    seconds: Counter[tuple[str, str]] = Counter()
    for line in (line for plane in trace.planes for line in plane.lines):
        for event in line.events:
            # A GPU's kernel may not have the name of its instruction.
            if (name := dict(event.stats).get("hlo_op", event.name)) in paths:
                seconds[name, paths[name]] += event.duration_ns / 1e9
    return seconds


def time_fractions(seconds: Counter[tuple[str, str]]) -> dict[str, float]:
    """Return the fraction of the time that each innermost scope takes, the largest first."""
    totals: Counter[str] = Counter()
    for (_, path), time in seconds.items():
        totals[["other", *_SCOPE.findall(path)][-1]] += time / seconds.total()
    return dict(totals.most_common())
