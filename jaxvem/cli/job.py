"""This module chooses the devices, and initialises ``jax.distributed`` for a multi-process job."""

import os
import re
from argparse import Namespace
from typing import NamedTuple

import jax

# These multiply the timeout, since processes start unevenly and all wait while process 0 writes.
STARTUP_FACTOR, SHUTDOWN_FACTOR = 3, 10
# Under Slurm, the job's number selects one of the highest ports, as in JAX.
PORTS = range(2**16 - 2**12, 2**16)
_ADDRESS = re.compile(r"(?P<host>\[[0-9A-Za-z:.%]+\]|[^\s:/\[\]]+):(?P<port>[0-9]{1,5})")
_SLURM = "SLURM_STEP_NODELIST", "SLURM_JOB_ID", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID"


class Job(NamedTuple):
    """A job holds the positional arguments of ``jax.distributed.initialize``."""

    coordinator: str
    processes: int
    process_id: int
    local_devices: list[int] | None = None


def join_job(options: Namespace) -> int | None:
    """Join the multi-process job that the options describe, if any, and return the device count.

    None means that no count was asked for. Call this before anything else uses JAX.

    In a job on CPUs, this also turns off JAX's compilation cache, which could deadlock it.
    """
    if options.timeout < 1:
        raise ValueError("--timeout must be at least 1 second.")
    if options.devices not in (None, "all") and not options.devices.isdecimal():
        raise ValueError(f"--devices must be a number or 'all', not {options.devices!r}.")
    if (job := _read_job(options)) is None:
        if options.listen is not None:
            raise ValueError("--listen goes with --distributed or --coordinator.")
        if options.devices == "all":
            return jax.device_count()
        return None if options.devices is None else int(options.devices)
    if options.devices not in (None, "all"):
        raise ValueError("A job of several processes uses all their devices. Leave out --devices.")
    # Unless told otherwise, JAX probes for cloud clusters and listens on every interface.
    jax.distributed.initialize(
        *job,
        cluster_detection_method="deactivate",
        coordinator_bind_address=_bind_address(job.coordinator, options.listen),
        initialization_timeout=STARTUP_FACTOR * options.timeout,
        heartbeat_timeout_seconds=options.timeout,
        shutdown_timeout_seconds=SHUTDOWN_FACTOR * options.timeout,
    )
    if jax.default_backend() == "cpu":
        # CPU processes deadlock if one loads a kernel from the cache while another compiles it.
        jax.config.update("jax_enable_compilation_cache", False)
    return jax.device_count()


def _read_job(options: Namespace) -> Job | None:
    """Return the job that the flags or Slurm describe, or None for a single process."""
    job = Job(options.coordinator, options.processes, options.process_id)
    is_set = [value is not None for value in job[:3]]
    if not any(is_set):
        return _slurm_job() if options.distributed else None
    if is_set[0] and not _is_address(job.coordinator):
        raise ValueError(
            f"--coordinator needs a host and a port from 1 to 65535, as in node1:12345, not "
            f"{job.coordinator!r}."
        )
    if not (all(is_set) and 0 <= job.process_id < job.processes):
        raise ValueError("Give --coordinator, --processes N and a --process-id from 0 to N - 1.")
    return job


def _is_address(text: str) -> bool:
    """Return whether the text is HOST:PORT, with a port from 1 to 65535."""
    return (match := _ADDRESS.fullmatch(text)) is not None and 0 < int(match["port"]) < 2**16


def _slurm_job() -> Job:
    """Return the job that Slurm's environment variables describe, with one device per process."""
    nodes, *numbers = values = [os.environ.get(name, "") for name in _SLURM]
    valid = [bool(nodes), *(number.isdecimal() for number in numbers)]
    if not all(valid):
        name, value = _SLURM[valid.index(False)], values[valid.index(False)]
        found = repr(value) if value else "not set"
        raise ValueError(
            f"--distributed needs a Slurm job step, but {name} is {found}. "
            "Start it with srun, or give --coordinator HOST:PORT, --processes and --process-id."
        )
    job_id, processes, process_id, local_id = map(int, numbers)
    # A list such as "gpu[07-09,12],login" begins with gpu07.
    first_node = re.sub(r"\[([0-9]+)[^\]]*\]", r"\1", nodes).split(",")[0]
    return Job(f"{first_node}:{PORTS[job_id % len(PORTS)]}", processes, process_id, [local_id])


def _bind_address(coordinator: str, listen: str | None) -> str:
    """Return the HOST:PORT on which process 0 listens, by default the coordinator's address."""
    if listen is None:
        return os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or coordinator
    if not _is_address(address := f"{listen}:{coordinator.rpartition(':')[2]}"):
        raise ValueError(f"--listen needs a host without a port, as in [::], not {listen!r}.")
    return address
