"""The CPUs and memory that this job may use, which on a cluster is less than the node has."""

import math
import os
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")


def _limits(name: str, controller: str = "") -> list[list[str]]:
    """The words of a cgroup file, for this process's group and each group above it."""
    try:
        lines = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
        groups = [Path(path) for _, controllers, path in lines if controller in controllers.split(",")]
        files = [_CGROUPS / controller / str(up).lstrip("/") / name for g in groups for up in (g, *g.parents)]
        return [file.read_text().split() for file in files if file.is_file()]
    except OSError:
        return []


def usable_cpus() -> int:
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    counts += [math.ceil(int(quota) / int(period)) for quota, period in _limits("cpu.max") if quota.isdigit()]
    if (granted := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdigit():
        counts.append(int(granted))
    return max(1, min(counts))


def usable_memory() -> int:
    limits = _limits("memory.max") + _limits("memory.limit_in_bytes", "memory")
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *(int(words[0]) for words in limits if words[0].isdigit())])
