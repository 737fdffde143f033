"""A config as plain data, with the file and line of every key."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fem_cli.errors import InputError, Key


@dataclass(frozen=True)
class Document:
    data: dict[str, Any]
    label: str = "config"
    folder: Path = field(default_factory=Path)
    places: dict[Key, str] = field(default_factory=dict)

    def where(self, key: Key) -> str:
        """The place of a key, or of the nearest section that holds it."""
        for length in range(len(key), 0, -1):
            if key[:length] in self.places:
                return self.places[key[:length]]
        return self.places.get((), self.label)

    def locate(self, error: InputError) -> InputError:
        error.where = error.where or self.where(error.key)
        return error
