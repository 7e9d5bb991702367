"""Run each row in a process of its own, so that a failure, crash or hang costs only that row."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[2]
# Starts each line of figures that a row prints.
MARK = "figures: "
# No row may take more than this share of its part's time.
LONGEST_SHARE = 0.5


class Outcome(NamedTuple):
    """What a row reported before it ended. If it failed: the cause, and its standard error."""

    name: str
    figures: dict[str, Any]
    fault: str | None = None
    errors: str = ""


def worker(part: str, device: str, tiny: bool, name: str) -> list[str]:
    """The command for one row."""
    size = "tiny" if tiny else "full"
    return [sys.executable, "-m", "benchmarks.devices.worker", part, name, device, size]


def _fault(status: int, errors: str) -> str | None:
    if status < 0:
        return f"CRASHED: {signal.Signals(-status).name}"
    if status > 0:
        causes = [line for line in errors.splitlines() if "Error" in line and line[0] != " "]
        return f"FAILED: {causes[-1][:160] if causes else f'exit status {status}'}"
    return None


def _run(name: str, command: list[str], seconds: float) -> Outcome:
    if seconds <= 0:
        return Outcome(name, {}, "NOT RUN: the part's time is up, so run it by name")
    # JAX would take three quarters of the card for the first process.
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=ROOT, env=environment, **pipes) as process:
        try:
            output, errors = process.communicate(timeout=seconds)
            fault = _fault(process.returncode, errors)
        except subprocess.TimeoutExpired:
            process.kill()
            output, errors = process.communicate()
            fault = f"STOPPED after {seconds:.0f} s"
    figures: dict[str, Any] = {}
    for line in output.splitlines():
        if line.startswith(MARK):
            figures |= json.loads(line.removeprefix(MARK))
    return Outcome(name, figures, fault, errors if fault else "")


def run_rows(
    names: list[str], command: Callable[[str], list[str]], at_once: int, seconds: float
) -> Iterator[Outcome]:
    """Every row's outcome, as it ends. All end within `seconds`."""
    deadline = time.monotonic() + seconds

    def run(name: str) -> Outcome:
        return _run(name, command(name), min(deadline - time.monotonic(), LONGEST_SHARE * seconds))

    with ThreadPoolExecutor(at_once) as pool:
        for future in as_completed([pool.submit(run, name) for name in names]):
            yield future.result()
