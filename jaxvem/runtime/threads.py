"""Keeping a long computation on one CPU core from leaking memory.

For each large product, XLA asks its pool of threads for helpers. If the pool's only thread is
running the loop itself, those requests pile up until the loop ends: more than a megabyte in every
time step. A second thread takes them away.
"""

import os

# XLA sizes its pool by the first of these that is set, and else by the cores that it may use.
POOL_SIZES = "PJRT_NPROC", "NPROC"


def ask_for_a_second_thread() -> None:
    """It has an effect only before JAX makes its first array."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if cores == 1 and not any(name in os.environ for name in POOL_SIZES):
        os.environ[POOL_SIZES[0]] = "2"
