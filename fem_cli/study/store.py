"""A results folder that loses nothing.

Every file is written whole or not at all. `files.sha256` lists what was written here, and nothing
else is ever replaced or removed. Earlier results move to `previous/` before new ones take their
place.
"""

import hashlib
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from types import TracebackType
from typing import Self

import filelock

from fem_cli.errors import InputError

MANIFEST = "files.sha256"
RESULTS = "results.json"
_HEADING = "# Written by fem, which replaces no file that is not listed here.\n"
_LOCK = ".fem-lock"
_TEMPORARY = ".fem-partial-"
_FOREIGN = "fem did not write this file, and will not replace it"
_OURS = re.compile(
    r"results\.json|config(-\d+)?\.yaml|report\.html|table\.(csv|md|tex)|table-all\.csv"
    r"|figures/[a-z-]+(-field\d+)?\.(svg|pdf)"
    r"|figures/(against-[a-z0-9-]+|plot-\d+)\.(svg|pdf)"
    r"|runs/\d+/(record\.json|figures\.npz|(residuals|history|branch)\.csv|(matrix|basis|load)\.mtx"
    r"|(field|gradient)(-\d+)?\.(csv|vtu|pvd))"
)
_LONGEST_NAME = 120  # bytes; file systems allow 255, and Windows not much more for a whole path
_CHECKSUM_LENGTH = 64  # of SHA-256, in hexadecimal


class StoreError(Exception):
    """Results could not be written. What was there before is whole."""


def folder_name(name: str) -> str:
    """A user's text as one harmless part of a path."""
    plain = re.sub(r"[^\w.+-]+|\.{2,}", "-", name)
    plain = plain.encode()[:_LONGEST_NAME].decode(errors="ignore").strip(".-")
    reserved = re.fullmatch(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", plain, re.IGNORECASE)
    return f"study-{plain}" if reserved else re.sub("-{2,}", "-", plain) or "study"


def read_manifest(folder: Path) -> dict[str, set[str]]:
    """Each listed file, with every checksum that it was written with."""
    listed: dict[str, set[str]] = {}
    with suppress(FileNotFoundError):
        for line in (folder / MANIFEST).read_text("utf-8", "replace").splitlines():
            checksum, _, name = line.partition("  ")
            is_inside = name and not name.startswith("/") and ".." not in name
            if len(checksum) == _CHECKSUM_LENGTH and is_inside:
                listed.setdefault(name, set()).add(checksum)
    return listed


def _checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _is_view(name: str) -> bool:
    """Whether fem never reads this file back, so that an old copy in its place does no harm."""
    return name != RESULTS and not name.startswith("runs/")


class Store:
    """Holds the folder's lock. `adopts` names files that are known by their content to be ours."""

    def __init__(
        self, folder: Path, names: re.Pattern[str] = _OURS, adopts: tuple[str, ...] = ()
    ) -> None:
        self.folder = folder
        self.names = names
        self.adopts = adopts
        self.archive: Path | None = None
        self._stale: set[str] = set()

    def __enter__(self) -> Self:
        self._created = [
            path for path in (self.folder, *self.folder.parents) if not os.path.lexists(path)
        ]
        self._lock = filelock.FileLock(self.folder / _LOCK)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(timeout=0)
            self._stage(b"room").unlink()
            for leftover in self.folder.glob(_TEMPORARY + "*"):
                leftover.unlink()
            self.listed = read_manifest(self.folder)
            self._refuse_foreign_files()
        except filelock.Timeout:
            message = "another fem is writing to this folder; wait for it, or choose another --out"
            raise InputError(message, where=str(self.folder)) from None
        except OSError as error:
            self._release()
            message = f"cannot write results here: {error.strerror}; choose another --out"
            raise InputError(message, where=str(self.folder)) from None
        except InputError:
            self._release()
            raise
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._release()

    def _release(self) -> None:
        with suppress(OSError):
            if self._lock.is_locked:
                (self.folder / _LOCK).unlink()
        self._lock.release()
        with suppress(OSError):
            for path in self._created:
                path.rmdir()  # only if nothing was written

    def _refuse_foreign_files(self) -> None:
        manifest = self.folder / MANIFEST
        foreign = []
        if manifest.exists():
            heading = manifest.read_text(errors="replace")[: len(_HEADING)]
            if not _HEADING.startswith(heading):  # a kill may have cut it short
                foreign.append(MANIFEST)
        for pattern in ("*", "figures/*", "runs/*/*"):
            found = (path.relative_to(self.folder).as_posix() for path in self.folder.glob(pattern))
            foreign += [
                name
                for name in found
                if self.names.fullmatch(name)
                and name not in self.listed
                and name not in self.adopts
            ]
        foreign += [
            name for name in ("runs", "figures", "previous") if (self.folder / name).is_file()
        ]
        if foreign:
            message = f"{_FOREIGN}; move it, or choose another --out"
            raise InputError(message, where=str(self.folder / foreign[0]))

    def set_aside(self) -> None:
        """Plan to move all earlier results to `previous/` with the first write."""
        self._stale = {name for name in self.listed if (self.folder / name).is_file()}

    def write(self, files: Mapping[str, bytes]) -> None:
        staged: dict[str, Path] = {}
        try:
            for name, content in files.items():
                if name not in self.listed and os.path.lexists(self.folder / name):
                    raise StoreError(f"{self.folder / name}: {_FOREIGN}")
                staged[name] = self._stage(content, durable=name == RESULTS)
            edited = {
                name
                for name in files
                if name in self.listed and name not in self._stale and self._is_edited(name)
            }
            self._keep(self._stale | edited)
            self._list(
                {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
            )
            for name, path in staged.items():
                self._place(path, name)
            self._remove(self.folder, self._stale - files.keys())
            self._stale = set()
        except OSError as error:
            cause = error.strerror
            if isinstance(error, PermissionError):
                cause = f"{cause} (is {error.filename2 or error.filename} open in a program?)"
            message = f"{self.folder}: cannot write the results: {cause}; what was there is whole"
            raise StoreError(message) from error
        finally:
            for path in staged.values():
                path.unlink(missing_ok=True)

    def _place(self, staged: Path, name: str) -> None:
        """Give a staged file its name, or a spare one if a program holds that file open.

        On Windows a file cannot be replaced or removed while, say, Excel shows it.
        """
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            staged.replace(path)
        except PermissionError:
            if not (_is_view(name) and path.is_file()):
                raise
            spares = (path.with_stem(f"{path.stem}-new-{number}") for number in count(1))
            spare = next(spare for spare in spares if not os.path.lexists(spare))
            self._list({spare.relative_to(self.folder).as_posix(): _checksum(staged)})
            staged.replace(spare)
            message = f"{path} is open in another program and stays as it was; see {spare.name}"
            warnings.warn(message, stacklevel=1)

    def _stage(self, content: bytes, durable: bool = False) -> Path:
        path = self.folder / f"{_TEMPORARY}{os.urandom(6).hex()}"
        try:
            with path.open("xb") as stream:
                stream.write(content)
                stream.flush()
                if durable:
                    os.fsync(stream.fileno())
        except BaseException:
            path.unlink(missing_ok=True)
            raise
        return path

    def _is_edited(self, name: str) -> bool:
        path = self.folder / name
        return path.is_file() and _checksum(path) not in self.listed[name]

    def _list(self, checksums: dict[str, str]) -> None:
        """A file is listed before it appears, so that a kill leaves none that looks foreign."""
        with (self.folder / MANIFEST).open("a", encoding="utf-8") as manifest:
            manifest.write(_HEADING if manifest.tell() == 0 else "\n")
            manifest.write("\n".join(f"{checksum}  {name}" for name, checksum in checksums.items()))
        for name, checksum in checksums.items():
            self.listed.setdefault(name, set()).add(checksum)

    def _keep(self, names: set[str]) -> None:
        """Put files into a new folder under `previous/`. They stay in place until it is whole."""
        if not names:
            return
        (self.folder / "previous").mkdir(exist_ok=True)
        archive = Path(
            tempfile.mkdtemp(
                prefix=f"{datetime.now(UTC):%Y%m%d-%H%M%S}-", dir=self.folder / "previous"
            )
        )
        shutil.copymode(self.folder, archive)
        for name in sorted(names, key=lambda name: name == RESULTS):
            (archive / name).parent.mkdir(parents=True, exist_ok=True)
            # A view is copied: a link to a file that a program holds open would be held too.
            if not _is_view(name):
                with suppress(OSError):
                    os.link(self.folder / name, archive / name)
                    continue
            shutil.copy2(self.folder / name, archive / name)
        shutil.copy(self.folder / MANIFEST, archive / MANIFEST)
        self.archive = self.archive or archive

    def _remove(self, folder: Path, names: set[str]) -> None:
        for name in names:
            try:
                (folder / name).unlink(missing_ok=True)
            except PermissionError:
                if not _is_view(name):
                    raise
            with suppress(OSError):
                for parent in list(Path(name).parents)[:-1]:
                    (folder / parent).rmdir()

    def drop_repeated_archive(self) -> None:
        """Remove earlier results of this study, if none was edited and all were written anew."""
        if self.archive is None:
            return
        listed = read_manifest(self.archive)
        names = {name for name in listed if (self.archive / name).is_file()}
        if all(
            (self.folder / name).is_file() and _checksum(self.archive / name) in listed[name]
            for name in names
        ):
            with suppress(OSError):
                self._remove(self.archive, names | {MANIFEST})
                self.archive.rmdir()
                self.archive.parent.rmdir()
            self.archive = None

    def tidy(self) -> None:
        """Rewrite the manifest with one line for each file, as `sha256sum -c` reads it."""
        lines = []
        for name, known in sorted(self.listed.items()):
            if (self.folder / name).is_file():
                now = _checksum(self.folder / name) if len(known) > 1 else None
                lines.append(f"{now if now in known else min(known)}  {name}\n")
        with suppress(OSError):  # the longer manifest is as good
            self._stage((_HEADING + "".join(lines)).encode()).replace(self.folder / MANIFEST)
