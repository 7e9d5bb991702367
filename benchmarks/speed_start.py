"""Time the whole process of `jaxpanel demo` beside importing JAX and pandas."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from benchmarks.timing import machine, timed


def main() -> None:
    """The first demo finds the cache empty."""
    with tempfile.TemporaryDirectory() as folder:
        run = partial(subprocess.check_output, env=os.environ | {"JAXPANEL_CACHE": folder})
        imports = timed(lambda: run([sys.executable, "-c", "import jax, pandas"]), 7).warm
        cold, warm, _ = timed(lambda: run([sys.executable, "-m", "jaxpanel", "demo"]), 5)
    print(machine())
    print(f"import jax, pandas: {imports:.2f} s")
    for name, seconds in {"empty": cold, "warm": warm}.items():
        print(f"demo, {name} cache: {seconds:.1f} s, {seconds / imports:.1f} times as long")


if __name__ == "__main__":
    main()
