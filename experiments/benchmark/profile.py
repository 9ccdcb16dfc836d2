"""Where a compiled function's time goes on the CPU, by the library's ``jax.named_scope``s."""

import re
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import jax

_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%?(\S+) = .*? ([\w-]+)\((?:.*op_name=\"(.*?)\")?", re.M)
_SCOPE = re.compile(r"\[(.*?)\]")
_CONTAINERS = "while", "conditional", "call"  # their time is that of the kernels in them


def kernel_seconds(function: Callable, *arguments: object) -> Counter[tuple[str, str]]:
    """Of one warm call, by each kernel's name and the path of scopes that it was traced in."""
    compiled = jax.jit(function).lower(*arguments).compile()
    paths = {
        name: path
        for name, kind, path in _INSTRUCTION.findall(compiled.as_text())
        if kind not in _CONTAINERS
    }
    jax.block_until_ready(compiled(*arguments))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(compiled(*arguments))
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    seconds: Counter[tuple[str, str]] = Counter()
    for line in (line for plane in trace.planes for line in plane.lines):
        for event in line.events:
            if event.name in paths:
                seconds[event.name, paths[event.name]] += event.duration_ns / 1e9
    return seconds


def shares(seconds: Counter[tuple[str, str]]) -> dict[str, float]:
    """By the innermost scope, the greatest first."""
    totals: Counter[str] = Counter()
    for (_, path), time in seconds.items():
        totals[["other", *_SCOPE.findall(path)][-1]] += time / seconds.total()
    return dict(totals.most_common())
