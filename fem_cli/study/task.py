"""One run as plain data that can travel to a worker, and the objects that are rebuilt from it."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import psutil

from fem_cli.algebra.operator import Size
from fem_cli.arrays import Array
from fem_cli.assemblers.assembler import Assembler, Request, choose_assembler
from fem_cli.config.choices import REGISTRIES
from fem_cli.config.document import Document
from fem_cli.config.settings import Settings, read_settings
from fem_cli.errors import Caution, InputError, shorten
from fem_cli.problem.build import build_problem
from fem_cli.problem.degenerate import seam_cautions, wall_cautions
from fem_cli.problem.diagnose import exact_cautions, roughness
from fem_cli.problem.problem import Problem
from fem_cli.problem.validate import probe_points, validate_problem
from fem_cli.study.plugins import Plugin, load_parts
from fem_cli.study.record import Record, blank_record


@dataclass(frozen=True)
class Task:
    document: Document
    varied: dict[str, Any] = field(default_factory=dict)
    mesh_file: bytes | None = None
    plugins: tuple[Plugin, ...] = ()
    save: frozenset[str] | None = None  # None if the run keeps no files at all

    @property
    def title(self) -> str:
        return ", ".join(f"{key} {shorten(value, 30)}" for key, value in self.varied.items())

    def unsolved(self, status: str, message: str) -> Record:
        """The record of a run that gave nothing."""
        labels = {}
        for section, registry in REGISTRIES.items():
            options = self.document.data[section]
            name = options[registry.selector]
            main = options.get(registry.get(name).main)
            labels[section] = f"{name}:{main}" if isinstance(main, int | float | str) else name
        return blank_record(status=status, message=message, settings=self.varied, **labels)


def digest(*parts: Any) -> str:
    text = json.dumps(parts, sort_keys=True, default=lambda part: hashlib.sha256(part).hexdigest())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class KnownProblem:
    """A validated problem, and what is found out about it once for all its runs."""

    def __init__(self, settings: Settings, mesh_file: bytes | None) -> None:
        self.problem: Problem = build_problem(settings, mesh_file)
        validate_problem(self.problem)

    @cached_property
    def cautions(self) -> list[Caution]:
        return [*exact_cautions(self.problem), *wall_cautions(self.problem), *seam_cautions(self.problem)]

    @cached_property
    def roughness(self) -> str | None:
        return roughness(self.problem)


_RECENT: dict[tuple[str, bytes | None], KnownProblem] = {}


class Case:
    """A task, validated as far as it can be without assembling anything."""

    def __init__(self, task: Task) -> None:
        load_parts(task.plugins)
        self.task, self.settings = task, read_settings(task.document)
        settings = self.settings
        # Unsorted: the order of the boundary names shows in messages.
        key = (
            json.dumps([task.document.data["problem"], settings.parameters, settings.time and settings.time.end]),
            task.mesh_file,
        )
        known = _RECENT.pop(key, None) or KnownProblem(settings, task.mesh_file)
        _RECENT[key] = self.known = known
        for old in list(_RECENT)[:-8]:
            _RECENT.pop(old, None)
        self.problem = known.problem
        self.probes: Array = probe_points(self.problem, settings.probes)
        lumped = settings.time is not None and settings.time.mass == "lumped"
        self.request = Request(self.problem, settings.mesh, settings.basis, lumped)
        self.assembler: type[Assembler] = choose_assembler(self.request)
        self.size: Size = self.assembler.estimate(self.request)

    @property
    def memory(self) -> float:
        """An estimate, in bytes."""
        return float(self.size.memory + self.settings.solver.memory(self.size))

    def refuse_too_large(self, sharers: int = 1) -> None:
        needed, free = self.memory, free_memory() / sharers
        if needed > free:
            mesh = self.settings.mesh
            key = "refine" if mesh.refine > 3 or self.task.mesh_file else "size" if mesh.size else "cells"
            raise InputError(
                f"{self.size.unknowns:.3g} unknowns need about {needed / 1e9:.3g} GB of memory with "
                f"{self.settings.basis.label} and {self.settings.solver.label}, and {free / 1e9:.3g} GB is free"
                f"{' for each job' * (sharers > 1)}; use a coarser mesh{' or fewer jobs' * (sharers > 1)}",
                ("mesh", key),
            )


def free_memory() -> float:
    """What the system has free, or what a container's limit leaves."""
    free = float(psutil.virtual_memory().available)
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            with open(path) as limit:
                free = min(free, float(limit.read()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):
            continue
    return free
