"""Compile kernels with a cache where there can be one, and run them on threads.

Kernels release the GIL and share a plain thread pool. Numba's own parallel loops would compile
several times slower, and their runtime is unsafe inside the threads of a cluster worker.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, TypeVar, cast

import numba
import numba.extending
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys

from fem_cli.arrays import Array
from fem_cli.threads import pool, thread_count

F = TypeVar("F", bound=Callable[..., Any])
unsigned: Callable[[int], int] = cast(Any, np.uint64)
_CELLS_PER_THREAD = 50_000  # below this, waking a thread costs more than it saves
_LAYERS_PER_THREAD = 4  # a red-black sweep does the two end layers of each range on one thread
# Not "nnan" or "ninf": a diverging iteration must still show as one.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


class _LeanEntries(CompileResultCacheImpl):  # type: ignore[misc]
    """Entries without the *environments* of the called functions, where those hold no objects.

    To load an environment is to import its module, and that of `np.empty` brings in a dozen more.
    """

    def reduce(self, compiled: object) -> tuple[object, ...]:
        *rest, environments = super().reduce(compiled)
        return *rest, tuple(each for each in environments if each.consts)


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """Numba's cache on disk, whose faults cost a compilation and never the run.

    After a fault the index is emptied. A damaged entry is then written anew, and an entry that
    could not be written does not point to the code of an older source.
    """

    _impl_class = _LeanEntries

    def load_overload(self, signature: object, context: object) -> object:
        # Numba's own method first imports all that it could need to compile, which takes longer
        # than the rest of its start. Compiled code needs only the runtime that allocates arrays.
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise nearly anything
            self._forget()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # saving reads the index first, so this is more than OSError too
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            self.flush()


def kernel(function: F) -> F:
    """For a function that Python calls. It is compiled on first use, and cached if it can be."""
    return _cached(function, _OPTIONS)


def scalar_kernel(function: F) -> F:
    """A `kernel` whose sums keep their order. Vector instructions would slow its short loops."""
    return _cached(function, _OPTIONS | {"fastmath": {"contract"}})


def _cached(function: F, options: dict[str, Any]) -> F:
    dispatcher = numba.njit(no_cfunc_wrapper=True, **options)(function)
    with suppress(RuntimeError, OSError):  # no folder can be written
        dispatcher._cache = _OptionalCache(function)  # what cache=True does with Numba's own class
    return cast(F, dispatcher)


def helper(function: F) -> F:
    """For a function that only kernels call. It allocates nothing, so it counts no references."""
    internal = numba.njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
    return cast(F, internal(function))


def inlined(function: F) -> F:
    """For a function whose loops must unroll in the kernel that calls it."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


def _peek(context: Any, row: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(row)(context, builder, arguments[0]).data
        return builder.load(builder.gep(data, [arguments[1]], inbounds=True))

    return row.dtype(row, index), generate


# row[index] of a contiguous row, with the promise that it is in bounds. Without that promise LLVM
# gives up on vectorising a loop that has many strided reads.
peek: Callable[[Array, int], float] = numba.extending.intrinsic(_peek)


def thread_ranges(count: int, cells: int) -> list[tuple[int, int]]:
    """Cut range(count), which stands for that many cells, into one range for each thread."""
    threads = max(1, min(thread_count(), cells // _CELLS_PER_THREAD, count // _LAYERS_PER_THREAD))
    return list(pairwise(count * k // threads for k in range(threads + 1)))


def run(
    function: Callable[..., Any], common: tuple[Any, ...], parts: Sequence[tuple[Any, ...]]
) -> None:
    """Call function(*common, *part) for every part at once."""
    others = [pool().submit(function, *common, *part) for part in parts[1:]]
    function(*common, *parts[0])
    for future in others:
        future.result()
