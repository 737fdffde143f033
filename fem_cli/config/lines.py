"""The config's `lines`: straight segments along which the solution is written out."""

import re
import sys
import unicodedata
from collections.abc import Mapping
from typing import Annotated, Any, Self
from urllib.parse import quote, unquote

from pydantic import Field, model_validator

from fem_cli.config.values import (
    LISTED,
    SCALAR,
    SCALARS,
    KeyFault,
    Real,
    Section,
    validate,
    whole_from,
)
from fem_cli.errors import InputError, shorten

_PREFIX, _SUFFIX = "line-", ".csv"
FILE_PATTERN = f"{_PREFIX}*{_SUFFIX}"
_MOST_POINTS = 1_000_000
_LONGEST_FILE_NAME = 120  # bytes; file systems allow about twice that, and Windows short paths


class LineSection(Section):
    start: Annotated[list[Real], LISTED, SCALARS] = Field(
        alias="from", description="the first point; a plain number in 1D"
    )
    stop: Annotated[list[Real], LISTED, SCALARS] = Field(alias="to", description="the last point")
    points: Annotated[int, whole_from(2, _MOST_POINTS), SCALAR] = Field(
        101, description="how many equally spaced points, with both ends"
    )

    @model_validator(mode="after")
    def _has_a_length(self) -> Self:
        if self.start == self.stop:
            raise KeyFault("to", "the line ends where it starts; move this end, or use a probe")
        return self


def file_name(name: str) -> str:
    """Of a line's table. All but letters, digits and `_.-~` is percent-encoded, as in a URL."""
    encoding = sys.getfilesystemencoding()
    kept = {char for char in name if char.isalnum() and char.encode(encoding, "ignore")}
    safe = (char if char in kept else quote(char, safe="", errors="replace") for char in name)
    # The store does not trust a path with two dots in a row.
    return re.sub(r"\.(?=\.)", "%2E", f"{_PREFIX}{''.join(safe)}{_SUFFIX}")


def line_name(file: str) -> str:
    """The inverse of `file_name`."""
    return unquote(file.removeprefix(_PREFIX).removesuffix(_SUFFIX))


def read_lines(data: Any, parameters: Mapping[str, float]) -> dict[str, LineSection]:
    """By name. A line that is null is left out, so that a case can remove one."""
    example = "lines: {wall: {from: [0, 0], to: [1, 0]}}"
    if not isinstance(data, dict | None):
        raise InputError(f"expected a mapping from names to lines, as in {example}", "lines")
    lines: dict[str, LineSection] = {}
    files: dict[str, str] = {}
    for name, given in (data or {}).items():
        key = ("lines", name)
        if given is None:
            continue
        if name in ("from", "to") and not isinstance(given, dict):
            raise InputError(f"a line needs a name, as in {example}", key)
        if len(file_name(name).encode()) > _LONGEST_FILE_NAME:
            raise InputError("the name is too long for that of a file; shorten it", key)
        folded = unicodedata.normalize("NFC", file_name(name)).casefold()
        if (other := files.setdefault(folded, name)) != name:
            message = f'some file systems cannot tell this name from "{shorten(other)}"'
            raise InputError(f"{message}; rename one of the lines", key)
        lines[name] = validate(LineSection, given, key, parameters)
    return lines
