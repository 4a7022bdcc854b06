"""The cores and the memory that this job may use."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

_CGROUPS = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """The least of the affinity mask, a cgroup's quota, and what SLURM and OpenMP have been told."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"):
        value = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP allows a count for each level
        if value.isdecimal() and int(value) > 0:
            limits.append(int(value))
    quotas = [_numbers(folder / "cpu.max") for folder in _own_cgroups("")]
    quotas += [_numbers(f / "cpu.cfs_quota_us") + _numbers(f / "cpu.cfs_period_us") for f in _own_cgroups("cpu")]
    return min(limits + [-(-quota[0] // quota[1]) for quota in quotas if len(quota) == 2])


def free_memory() -> int:
    """In bytes: the least that the machine, a cgroup and ``ulimit -v`` leave."""
    process = psutil.Process()
    limits = [psutil.virtual_memory().available]
    used = process.memory_info()
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        limits += [limit - used.rss for folder in _own_cgroups(controller) for limit in _numbers(folder / name)]
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(limit - used.vms)
    return max(min(limits), 0)


def require_memory(needed: int, what: str, remedy: str) -> None:
    """Refuse at once what the system would kill later."""
    if needed > 1e8 and needed > (free := free_memory()):
        raise MemoryError(
            f"{what} need about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free. {remedy}"
        )


def _own_cgroups(controller: str) -> list[Path]:
    """This process's folder under a controller ("" in version 2) and those above it, whose limits hold too."""
    own = Path()
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, names, path = line.split(":", 2)
            if controller in names.split(","):
                own = Path(path.lstrip("/"))
    return [_CGROUPS / controller / folder for folder in (own, *own.parents)]


def _numbers(path: Path) -> list[int]:
    """The positive whole numbers in a file. "max" and -1 mean no limit."""
    with suppress(OSError):
        return [int(word) for word in path.read_text().split() if word.isdecimal() and int(word) > 0]
    return []
