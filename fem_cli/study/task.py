"""One run as plain data, which can travel to a worker."""

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any

from fem_cli.config.choices import REGISTRIES
from fem_cli.config.document import Document
from fem_cli.config.expect import Expectation
from fem_cli.errors import shorten
from fem_cli.record import Record, Status, blank_record
from fem_cli.study.plugins import Plugin, using


@dataclass(frozen=True)
class Task:
    """All that it takes to carry out one run, and what the plan has found out about it."""

    document: Document
    varied: dict[str, Any] = field(default_factory=dict)
    mesh_file: bytes | None = None
    table_files: dict[str, bytes] = field(default_factory=dict)  # by the table's name
    plugins: tuple[Plugin, ...] = ()
    save: frozenset[str] | None = None  # None if the run keeps no files at all
    skipped: str | None = None  # why the run makes no sense, if it does not
    fingerprint: str | None = None  # the same for runs that must give the same result
    series: str | None = None  # the same for runs that differ only in mesh and time step
    expectations: tuple[Expectation, ...] = ()

    @property
    def title(self) -> str:
        return ", ".join(f"{key} {shorten(value, 30)}" for key, value in self.varied.items())

    @property
    def labels(self) -> dict[str, str]:
        """The user's own names for the basis and the solver, as far as they have any."""
        data = self.document.data
        found = {name: registry.label_in(data[name]) for name, registry in REGISTRIES.items()}
        return {name: label for name, label in found.items() if label is not None}

    def unsolved(self, status: Status, message: str) -> Record:
        """The record of a run that gave nothing."""
        labels = {}
        with using(self.plugins):
            for section, registry in REGISTRIES.items():
                options = self.document.data[section]
                name = options[registry.selector]
                main = options.get(registry.get(name).main)
                labels[section] = f"{name}:{main}" if isinstance(main, int | float | str) else name
        return blank_record(status=status, message=message, settings=self.varied, **labels)


def digest(*parts: Any) -> str:
    """A short checksum of plain data, in which bytes may stand too."""
    text = json.dumps(parts, sort_keys=True, default=lambda part: hashlib.sha256(part).hexdigest())
    return hashlib.sha256(text.encode()).hexdigest()[:16]
