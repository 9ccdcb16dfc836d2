"""This module runs a kernel on each partition of a mesh, with one partition on each device."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Shaped

_AXIS = "partitions"  # the name of the device axis in ``shard_map``
TUNING = "JAXVEM_TUNING"  # the environment variable that overrides ``Partitions.tuned_for_gpu``

Device = Any  # jax.Device, which has no type that mypy can see
S = TypeVar("S")
R = TypeVar("R")
T = TypeVar("T")


@dataclass(frozen=True)
class Partitions:
    """This holds the devices of a space, each of which has one partition of the cells.

    A *sharded* array holds the partitions one after another along its first axis, in equal lengths.
    A *replicated* array is the same on every device. Without ``devices`` there is a single
    partition on the default device, and no method communicates.
    """

    devices: tuple[Device, ...] = ()
    # This is the only switch between the variants of a program for a CPU and for a GPU.
    tuned_for_gpu: bool = False

    def __post_init__(self) -> None:
        """Refuse the compilation cache if the devices are CPUs in several processes."""
        processes = {device.process_index for device in self.devices if device.platform == "cpu"}
        options = jax.config.values
        cached = options["jax_enable_compilation_cache"] and options["jax_compilation_cache_dir"]
        if len(processes) > 1 and cached:
            raise ValueError(
                "CPU processes deadlock when one loads a kernel from the compilation cache and "
                "another compiles it. Call "
                'jax.config.update("jax_enable_compilation_cache", False).'
            )

    @classmethod
    def for_devices(cls, devices: int | Sequence[Device] | None) -> "Partitions":
        """Interpret the ``devices`` argument of ``Space``, and choose the CPU or GPU tuning."""
        chosen = cls._validate(devices)
        tuning = os.environ.get(TUNING) or (chosen or jax.devices())[0].platform
        if os.environ.get(TUNING) not in (None, "", "cpu", "gpu"):
            raise ValueError(f"{TUNING} is {tuning!r}. Set it to cpu or gpu, or leave it unset.")
        return cls(chosen, tuning != "cpu")

    @staticmethod
    def _validate(devices: int | Sequence[Device] | None) -> tuple[Device, ...]:
        """Check ``devices`` and return them as a tuple, which is empty for the default device."""
        if devices is None:
            return ()
        if isinstance(devices, int):
            if not 1 <= devices <= jax.device_count():
                raise ValueError(
                    f"devices={devices}, but JAX sees {jax.device_count()}. Ask for fewer, or on a "
                    "CPU set jax_num_cpu_devices before JAX starts."
                )
            return tuple(jax.devices()[:devices]) if devices > 1 else ()
        chosen = tuple(devices)
        known = all(isinstance(device, jax.Device) for device in chosen)
        if not chosen or not known or len(set(chosen)) < len(chosen):
            raise ValueError(f"devices must be a count or distinct JAX devices, not {devices!r}.")
        return () if chosen == (jax.devices()[0],) else chosen

    @property
    def count(self) -> int:
        """Return the number of partitions."""
        return max(1, len(self.devices))

    def _sharding(self, sharded: bool) -> NamedSharding:
        """Return the sharding that splits the first axis among the devices, or replicates."""
        mesh = jax.sharding.Mesh(np.array(self.devices), (_AXIS,))
        return NamedSharding(mesh, PartitionSpec(_AXIS) if sharded else PartitionSpec())

    def put(self, arrays: T, sharded: bool) -> T:
        """Copy host arrays to the devices, sharded or replicated, at once even in a trace."""
        with jax.ensure_compile_time_eval():
            if not self.devices:
                return jax.device_put(arrays)
            sharding = self._sharding(sharded)
            return jax.tree.map(
                lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), arrays
            )

    def run(self, kernel: Callable[[S, R], T], sharded: S, replicated: R) -> T:
        """Call ``kernel(sharded, replicated)`` on each partition.

        The kernel sees its own partition of ``sharded``, and returns a pair of sharded and
        replicated results.
        """
        if self.devices:
            mesh, specs = self._sharding(True).mesh, (PartitionSpec(_AXIS), PartitionSpec())
            kernel = jax.shard_map(
                kernel, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False
            )
        # By default, a GPU multiplies single-precision matrices with only ten bits of mantissa.
        with jax.default_matmul_precision("highest"):
            return kernel(sharded, replicated)

    # The remaining methods are for use inside a kernel.

    def index(self) -> Array | int:
        """Return the number of the partition that the kernel is running on."""
        return lax.axis_index(_AXIS) if self.devices else 0

    def sum(self, values: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
        """Sum the values over all the partitions."""
        return lax.psum(values, _AXIS) if self.devices else values

    def all_to_all(
        self, outgoing: Shaped[Array, "partitions ..."]
    ) -> Shaped[Array, "partitions ..."]:
        """Send entry j to partition j, and receive entry j from it."""
        return lax.all_to_all(outgoing, _AXIS, 0, 0) if self.devices else outgoing
