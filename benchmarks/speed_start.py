"""Time the command's whole process beside importing JAX and pandas, and beside gretl's whole run.

Give `demo`, `small` or `large` to run only that part.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jaxpanel as jp
from benchmarks import gretl
from benchmarks.timing import machine, medians_in_turns, timed

MODEL = ["y ~ L(y) + x", "-u", "unit", "-t", "period", "--gmm", "y=2:", "--gmm", "x=1:"]


def python(arguments: list[str], cache: str) -> float:
    """The seconds of a Python process. It keeps its bytecode, as an installed package does."""
    settings = os.environ | {"JAXPANEL_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, *arguments]
    return timed(
        lambda: subprocess.run(command, env=settings, capture_output=True, check=True), 0
    ).first


def compare(
    title: str, arguments: list[str], peer: str, clock: Callable[[], float], folder: str
) -> None:
    """Time the command with a warm cache and with an empty one, in turns with a peer."""
    command, warm = ["-m", "jaxpanel", *arguments], tempfile.mkdtemp(dir=folder)
    python(command, warm)
    clocks = {
        peer: clock,
        "warm cache": lambda: python(command, warm),
        "empty cache": lambda: python(command, tempfile.mkdtemp(dir=folder)),
    }
    seconds = medians_in_turns(clocks, 5)
    print(f"{title}\n  {peer}: {(theirs := seconds.pop(peer)):.2f} s")
    for name, ours in seconds.items():
        ratio = f"{ours / theirs:.2f} times as long" if ours > theirs else f"{theirs / ours:.2f}x"
        print(f"  {name}: {ours:.2f} s, {ratio}")


def checked_fit(path: Path) -> list[str]:
    """The arguments for two-step Arellano-Bond on a file, once they have given gretl's results."""
    arguments, saved = ["arellano-bond", str(path), *MODEL], path.with_suffix(".json")
    python(["-m", "jaxpanel", *arguments, "-o", str(saved)], "off")
    gretl.assert_same(jp.load(saved), gretl.run(path))
    return arguments


def main() -> None:
    """Print the medians of five runs."""
    parts = sys.argv[1:] or ["demo", "small", "large"]
    imports = "import jax, pandas", lambda: python(["-c", "import jax, pandas"], "off")
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        if "demo" in parts:
            compare("jaxpanel demo", ["demo"], *imports, folder)
        if "small" in parts:
            small = gretl.write_panel(folder, 20_000)
            compare("Arellano-Bond from CSV, N = 20,000", checked_fit(small), *imports, folder)
        if "large" in parts:
            large = gretl.write_panel(folder, 200_000)
            peer = "gretl's whole run", lambda: timed(lambda: gretl.run(large), 0).first
            compare("Arellano-Bond from CSV, N = 200,000", checked_fit(large), *peer, folder)


if __name__ == "__main__":
    main()
