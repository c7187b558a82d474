"""An NVIDIA A100 (80 GB, SXM) on paper: a device to compile for, and what its work is taken to cost."""

from typing import Any, NamedTuple

from jax.experimental import topologies

LAUNCH_SECONDS, READ_SECONDS, BYTES_A_SECOND = 5e-6, 20e-6, 2e12
# Half the peak without tensor cores, by bits of precision.
FLOPS = {32: 19.5e12 / 2, 64: 9.7e12 / 2}

# The card and its compute capability, 8.0, in the fields of XLA's `GpuTargetConfigProto`.
_MULTIPROCESSORS, _REGISTERS, _KIB = 108, 2**16, 1024
_CARD = {
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * _KIB**3,
    "memory_bandwidth": int(BYTES_A_SECOND),
    "l2_cache_size": 40 * _KIB**2,
    "core_count": _MULTIPROCESSORS,
    "fpus_per_core": 64,
    "registers_per_core_limit": _REGISTERS,
    "registers_per_block_limit": _REGISTERS,
    "shared_memory_per_core": 164 * _KIB,
    "shared_memory_per_block_optin": 163 * _KIB,
    "shared_memory_per_block": 48 * _KIB,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    **{f"block_dim_limit_{axis}": 2**bits - 1 for axis, bits in zip("xyz", (31, 16, 16), strict=True)},
}
_SOFTWARE = 'platform_name: "CUDA" runtime_version { major: 12 minor: 8 } dnn_version_info { major: 9 minor: 7 }'


class Work(NamedTuple):
    """Kernel launches, reads by the host, bytes to and from memory, and the seconds of arithmetic."""

    launches: float = 0
    reads: float = 0
    moved: float = 0
    arithmetic: float = 0

    def plus(self, other: "Work", times: float = 1) -> "Work":
        return Work(*(mine + times * theirs for mine, theirs in zip(self, other, strict=True)))

    @property
    def seconds(self) -> tuple[float, ...]:
        """The time of each part. None is taken to overlap another."""
        return self.launches * LAUNCH_SECONDS, self.reads * READ_SECONDS, self.moved / BYTES_A_SECOND, self.arithmetic


def device() -> Any:
    """A device that can be compiled for, and runs nothing. It needs JAX's CUDA plug-in, but no driver."""
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    target = f'gpu_device_info {{ {card} }} {_SOFTWARE} device_description_str: "A100"'
    return topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]
