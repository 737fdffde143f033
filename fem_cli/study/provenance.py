"""What produced a result. It names no host, user or path, so that results can be published."""

import platform
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import psutil

from fem_cli.study.plugins import Plugin, installed_plugins
from fem_cli.study.task import digest
from fem_cli.threads import thread_count
from fem_cli.version import __version__

_LIBRARIES = (
    "numpy",
    "scipy",
    "numba",
    "pyamg",
    "scikit-fem",
    "fenics-basix",
    "pythoncdt",
    "meshio",
)


@cache
def versions() -> dict[str, str | None]:
    found: dict[str, str | None] = {"fem": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            found[name] = None
    return found | installed_plugins()


@cache
def source_version() -> str:
    """The version of fem, with a checksum of its source that is the same on every system."""
    package = Path(__file__).parents[1]
    sources = {
        path.relative_to(package).as_posix(): path.read_bytes().replace(b"\r\n", b"\n")
        for path in package.rglob("*.py")
    }
    return f"fem {__version__} (source {digest(sources)})"


@cache
def code_version(plugins: tuple[Plugin, ...]) -> str:
    """Changes with the source of the package or of a plugin file, and with a library's version."""
    return digest(source_version(), [plugin.source for plugin in plugins], versions())


def processor() -> str:
    try:
        with open("/proc/cpuinfo") as lines:
            return next(
                line.partition(":")[2].strip() for line in lines if line.startswith("model name")
            )
    except (OSError, StopIteration):
        return platform.machine()


def provenance(plugins: tuple[Plugin, ...] = (), created: datetime | None = None) -> dict[str, Any]:
    return {
        "created": (created or datetime.now(UTC)).isoformat(timespec="seconds"),
        "versions": versions(),
        "code": code_version(plugins),
        "plugins": [Path(plugin.path).name for plugin in plugins],
        "machine": {
            "system": platform.system(),
            "architecture": platform.machine(),
            "processor": processor(),
            "cores": psutil.cpu_count(),
            "memory_gb": round(psutil.virtual_memory().total / 1e9, 1),
        },
        "threads": thread_count(),
    }
