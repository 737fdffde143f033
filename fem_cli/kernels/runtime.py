"""Compile kernels with a cache where there can be one, and run them on threads.

Kernels release the GIL and share a plain thread pool. Numba's own parallel loops would compile
several times slower, and their runtime is unsafe inside the threads of a cluster worker.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar, cast

import numba

from fem_cli.threads import thread_count

F = TypeVar("F", bound=Callable[..., Any])
_CELLS_PER_THREAD = 50_000  # below this, waking a thread costs more than it saves
# Not "nnan" or "ninf": a diverging iteration must still show as one.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def kernel(function: F) -> F:
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder can be written
        return cast(F, numba.njit(**_OPTIONS)(function))


def shares(count: int, cells: int) -> list[tuple[int, int]]:
    """Cut range(count), which stands for that many cells, into one run for each thread."""
    threads = max(1, min(thread_count(), cells // _CELLS_PER_THREAD, count // 4))
    return list(pairwise(count * k // threads for k in range(threads + 1)))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count())


def run(function: Callable[..., Any], common: tuple[Any, ...], parts: list[tuple[Any, ...]]) -> None:
    """Call function(*common, *part) for every part at once."""
    others = [_pool().submit(function, *common, *part) for part in parts[1:]]
    function(*common, *parts[0])
    for future in others:
        future.result()
