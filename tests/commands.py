"""Running the command line: in this process, or in another that can be stopped at a set moment.

As a script: `python commands.py MOMENT ARGUMENTS...`. At its moment it prints "waiting" and waits.
"""

import contextlib
import io
import os
import subprocess
import sys
import types
import warnings
from pathlib import Path
from typing import NamedTuple

SMALL = """
[grid]
kind = "gauss_legendre"
n_lat = 6

[prior]
covariance = { kind = "exponential", variance = 1.0, scale = 30.0 }
training = { kind = "file", file = "stations.csv", value = "depth" }

[[observations]]
kind = "points"
file = "stations.csv"
noise = 0.1

[simulation]
realizations = 48
per_path = 4
batch_size = 4
"""
STATIONS = "lat,lon,depth\n10,20,0.5\n-35,100,1.0\n60,250,3.5\n0,300,0.2\n-70,10,0.8\n"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def small_case(folder, text=SMALL):
    (folder / "stations.csv").write_text(STATIONS)
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"


def brief_report(directory, posterior, fields, **options):
    """Stands in for the report where only the handling of files is tested: figures are slow."""
    (Path(directory) / "report.html").write_text(f"{fields.shape}")
    return {"notes": options["notes"]}


def jsdssim(*arguments):
    """Run a command in this process. An exception that would be a traceback fails the test."""
    from jsdssim.cli import main

    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("default")
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as leaving:
            return Outcome(leaving.code, out.getvalue(), err.getvalue())


def start(moment, *arguments):
    direct = {key: value for key, value in os.environ.items() if "_proxy" not in key.lower()}
    command = [sys.executable, __file__, moment, *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, env=direct, **pipes)


def reach_moment(process):
    for line in process.stdout:
        if line == "waiting\n":
            return
    raise AssertionError(f"The run ended before its moment: {process.stderr.read()}")


def _wait_at(owner, name, is_moment):
    original = getattr(owner, name)

    def waiting(*arguments):
        if is_moment(*arguments):
            print("waiting", flush=True)
            sys.stdin.readline()
        return original(*arguments)

    setattr(owner, name, waiting)


def _script(moment, *arguments):
    import resource
    import signal

    sys.modules["jsdssim.report"] = types.SimpleNamespace(write_report=brief_report)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    kind, _, detail = moment.partition(":")
    if kind == "before":  # a file whose name ends so gets its final name
        _wait_at(Path, "replace", lambda old, new: new.name.endswith(detail) and old.exists())
    elif kind == "publishing":
        _wait_at(Path, "replace", lambda old, new: old.parts[-2:] == ("staging", detail))
    elif kind == "disk":
        sys.dont_write_bytecode = True
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(detail), int(detail)))
    from jsdssim.cli import main

    main(arguments)


if __name__ == "__main__":
    _script(*sys.argv[1:])
