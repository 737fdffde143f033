import os

# Test processes run side by side, so idle BLAS threads must not spin. Set before NumPy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import signal
import subprocess

import pytest
from hypothesis import settings

from tests import forked
from tests.support import FEM

_TIMEOUT = 300  # seconds

# A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=150, database=None
)
settings.load_profile("seeded")


@pytest.fixture
def fem(tmp_path):
    """The command, in a process and a folder of its own. It must end with `status`, cleanly.

    Most calls are forked, which saves the imports. One that sets up its process or starts workers
    runs the installed program, as all commands of the manual do.
    """

    def call(*arguments, status=0, env=None, **options):
        arguments = list(map(str, arguments))
        environment = {**os.environ, "COLUMNS": "80", **(env or {})}
        has_workers = "--jobs" in arguments or "--scheduler" in arguments
        if forked.IS_POSSIBLE and not (env or options or has_workers):
            done = forked.run_forked(arguments, tmp_path, environment, _TIMEOUT)
        else:
            done = subprocess.run(
                [FEM, *arguments],
                cwd=tmp_path,
                capture_output=True,
                text=True,
                timeout=_TIMEOUT,
                env=environment,
                **options,
            )
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr or "--debug" in arguments
        return done

    return call
