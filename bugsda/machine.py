"""The CPUs and memory that this job may use, which on a cluster is less than the node has."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

MEMBERSHIP = Path("/proc/self/cgroup")
CGROUPS = Path("/sys/fs/cgroup")
V2 = ""  # what stands for the controller in cgroup v2, which has one tree for them all


def _cgroups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup and of each group above it.

    In cgroup v1 a controller is mounted under its own name, or one that it shares: cpu,cpuacct.
    """
    for line in MEMBERSHIP.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controller not in controllers.split(","):
            continue
        for mount in {controller, controllers}:
            for group in (Path(path), *Path(path).parents):
                yield CGROUPS / mount / str(group).lstrip("/")


def _limits(controller: str, *names: str) -> list[list[int]]:
    """Return the numbers in the files of these names, for each of this process's cgroups that sets a limit."""
    limits = []
    try:
        for group in _cgroups(controller):
            if not (group / names[0]).is_file():
                continue
            words = " ".join((group / name).read_text() for name in names).split()
            if words and all(word.isdigit() for word in words):  # max and -1 mean no limit
                limits.append([int(word) for word in words])
    except OSError:
        return []
    return limits


def usable_cpus() -> int:
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    quotas = _limits(V2, "cpu.max") + _limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    counts += [math.ceil(quota / period) for quota, period in quotas]
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    if granted.isdigit():
        counts.append(int(granted))
    return max(1, min(counts))


def usable_memory() -> int:
    """Return the bytes of memory that this job may use."""
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = _limits(V2, "memory.max") + _limits("memory", "memory.limit_in_bytes")
    return min([installed, *(limit for (limit,) in limits)])
