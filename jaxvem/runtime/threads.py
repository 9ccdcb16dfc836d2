"""This module stops a long computation on one CPU core from leaking memory.

XLA queues tasks on its thread pool for each large matrix product. If the pool's only thread is
running the enclosing loop, those tasks pile up until the loop ends, by more than a megabyte in
every time step. A second thread drains the queue.
"""

import os

# XLA sizes its pool by the first of these that is set, and else by the cores that it may use.
POOL_SIZE_VARIABLES = "PJRT_NPROC", "NPROC"


def ensure_second_thread() -> None:
    """Give XLA two threads on a single core, unless the user has set the size of its pool.

    This has an effect only before JAX creates its first array.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if cores == 1 and not any(name in os.environ for name in POOL_SIZE_VARIABLES):
        os.environ[POOL_SIZE_VARIABLES[0]] = "2"
