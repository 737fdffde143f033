"""How many threads this process may use."""

import os


def thread_count() -> int:
    """OMP_NUM_THREADS if set, as in the workers of a study, else the cores open to this process."""
    setting = os.environ.get("OMP_NUM_THREADS", "")
    if setting.isdecimal() and int(setting) > 0:
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
