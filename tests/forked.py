"""Run the `fem` command in a new process that need not import its libraries again."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

IS_POSSIBLE = "forkserver" in multiprocessing.get_all_start_methods()
_PRELOADED = ["fem_cli.api", "fem_cli.cli.main", "fem_cli.cli.study", "fem_cli.report.page"]


def _command(arguments, folder, environment, paths):
    from fem_cli.cli.main import main

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for number, (name, path) in enumerate(paths.items(), start=1):
        with open(path, "wb") as stream:
            os.dup2(stream.fileno(), number)
        setattr(sys, name, os.fdopen(number, "w", encoding="utf-8", closefd=False))
    sys.argv = ["fem", *arguments]
    main()


def run_forked(arguments, folder, environment, timeout):
    """As `subprocess.run` with captured text."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    with tempfile.TemporaryDirectory() as scratch:
        paths = {name: Path(scratch, name) for name in ("stdout", "stderr")}
        process = context.Process(target=_command, args=(arguments, folder, environment, paths))
        process.start()
        process.join(timeout)
        process.kill()
        process.join()
        texts = [path.read_text(encoding="utf-8") for path in paths.values()]
    return subprocess.CompletedProcess(arguments, process.exitcode, *texts)
