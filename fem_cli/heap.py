"""Give memory that is no longer used back to the system."""

import ctypes
import sys


def release_free_memory() -> None:
    """Call it after work that leaves many freed arrays behind.

    The GNU C library keeps freed blocks of up to 32 MB, and cannot use them for a larger array.
    After a mesh of a million vertices is read, they hold more memory than the mesh.
    """
    if sys.platform == "linux":
        trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # other C libraries lack it
        if trim is not None:
            trim(0)
