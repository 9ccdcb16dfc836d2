"""Choosing the devices, and joining a job of several processes when asked to."""

from argparse import Namespace

import jax

# Times the timeout: processes start unevenly, and at the end all wait while one writes.
START_PATIENCE, END_PATIENCE = 3, 10


def join(options: Namespace) -> int | None:
    """The number of devices to solve on. Call it before anything else uses JAX."""
    explicit = options.coordinator, options.processes, options.process_id
    given = [value is not None for value in explicit]
    if any(given) and not (all(given) and 0 <= options.process_id < options.processes):
        raise ValueError("Give --coordinator, --processes N and a --process-id from 0 to N - 1.")
    if options.timeout < 1:
        raise ValueError("--timeout must be at least 1 second.")
    if options.devices not in (None, "all") and not options.devices.isdecimal():
        raise ValueError(f"--devices must be a number or 'all', not {options.devices!r}.")
    if not (any(given) or options.distributed):
        if options.devices == "all":
            return jax.device_count()
        return None if options.devices is None else int(options.devices)
    if options.devices not in (None, "all"):
        raise ValueError("A job of several processes uses all their devices. Leave out --devices.")
    # Unless told otherwise, JAX probes for cloud clusters and listens on every interface.
    jax.distributed.initialize(
        *explicit,
        cluster_detection_method="deactivate" if any(given) else "slurm",
        coordinator_bind_address=options.coordinator,
        initialization_timeout=START_PATIENCE * options.timeout,
        heartbeat_timeout_seconds=options.timeout,
        shutdown_timeout_seconds=END_PATIENCE * options.timeout,
    )
    if jax.default_backend() == "cpu":
        jax.config.update("jax_enable_compilation_cache", False)  # see Parts
    return jax.device_count()
