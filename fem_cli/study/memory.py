"""Refuse a run that would not fit in memory."""

import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

from fem_cli.errors import InputError
from fem_cli.study.case import Case

_MANY_HALVINGS = 3  # with more, `refine` rather than the base mesh is what makes a run large
SURELY_FREE = 2e6  # bytes; for a run that needs no more, asking would be much of its time
_NO_LIMIT = 2**62  # version 1 of control groups writes a number above this for "none"


class Room(NamedTuple):
    """The bytes that are free under one limit."""

    free: float
    limit: str = ""  # its name; empty for the machine's own memory


class _GroupFiles(NamedTuple):
    """What one version of control groups calls things; see the Linux kernel's admin guide."""

    mount: str
    limit: str
    usage: str
    cached: tuple[str, str]  # the lines of memory.stat for cached files, which can be dropped


_VERSION_1 = _GroupFiles(
    "sys/fs/cgroup/memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
_VERSION_2 = _GroupFiles(
    "sys/fs/cgroup", "memory.max", "memory.current", ("active_file", "inactive_file")
)


def refuse_too_large(case: Case, sharers: int = 1) -> None:
    """Raise InputError if the run does not fit while `sharers` such runs share the machine."""
    if case.memory <= SURELY_FREE:
        return
    room = free_memory(sharers)
    if case.memory <= room.free:
        return
    settings = case.settings
    if settings.mesh.refine > _MANY_HALVINGS or case.task.mesh_file:
        key = "refine"
    else:
        key = "size" if settings.mesh.size else "cells"
    place = ("mesh", key)
    free = f"{max(room.free, 0) / 1e9:.3g} GB is free"
    fix = "use a coarser mesh"
    if settings.eigen and settings.eigen.count and case.size.memory <= room.free:
        place, fix = ("eigen", "count"), "ask for fewer eigenvalues, or use a coarser mesh"
    if sharers > 1:
        free += " for each job"
        fix += " or fewer jobs"
    if room.limit:
        free += f" under {room.limit}"
        fix += ", or raise that limit"
    raise InputError(
        f"{case.size.unknowns:.3g} unknowns need about {case.memory / 1e9:.3g} GB of memory with "
        f"{settings.basis.label} and {settings.solver.label}, and {free}; {fix}",
        place,
    )


def free_memory(sharers: int = 1) -> Room:
    """The room under the tightest limit. Jobs share the machine, but each has its own process."""
    shared = min(Room(psutil.virtual_memory().available), control_group_room())
    return min([Room(shared.free / sharers, shared.limit), *_process_rooms()])


def _process_rooms() -> Iterator[Room]:
    if sys.platform == "linux":
        import resource

        for kind, used, name in (
            (resource.RLIMIT_AS, "vms", "ulimit -v"),
            (resource.RLIMIT_DATA, "data", "ulimit -d"),
        ):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                yield Room(limit - getattr(psutil.Process().memory_info(), used), name)
    if limit := _dask_limit():
        yield Room(limit - psutil.Process().memory_info().rss, "the dask worker's --memory-limit")


def _dask_limit() -> int:
    """The limit of the dask worker that this runs in, or 0. A worker has imported the package."""
    if "distributed" in sys.modules:
        with suppress(ValueError):  # this is no worker
            return int(sys.modules["distributed"].get_worker().memory_manager.memory_limit or 0)
    return 0


def control_group_room(root: Path = Path("/")) -> Room:
    """What the limits of a container, a SLURM job or a systemd unit leave to this process."""
    free = math.inf
    for folder, files in _limited_groups(root):
        with suppress(OSError, ValueError):
            free = min(free, int((folder / files.limit).read_text()) - _held(folder, files))
    return Room(free, "the limit of this job or container")


def _held(folder: Path, files: _GroupFiles) -> int:
    """The bytes that the group's processes use and that the kernel cannot take back."""
    try:
        stat = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        cached = sum(int(stat[name]) for name in files.cached)
        return int((folder / files.usage).read_text()) - cached
    except (OSError, ValueError, KeyError):
        return int(psutil.Process().memory_info().rss)


@cache
def _limited_groups(root: Path) -> list[tuple[Path, _GroupFiles]]:
    """This process's control groups that have a limit, and those of their parents that have one.

    A container may see its own group at the mount point, which is the last parent.
    """
    paths = {_VERSION_1: "/", _VERSION_2: "/"}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers:
                paths[_VERSION_2] = path
            elif "memory" in controllers.split(","):
                paths[_VERSION_1] = path
    found = []
    for files, path in paths.items():
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            folder = root / files.mount / group
            with suppress(OSError, ValueError):  # version 2 writes "max" for no limit
                if int((folder / files.limit).read_text()) < _NO_LIMIT:
                    found.append((folder, files))
    return found
