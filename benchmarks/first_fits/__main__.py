"""Time a fit and its summary for a new specification, each row in a process without a disk cache.

    python -m benchmarks.first_fits [ROW ...] [--cpu] [--peers]

A ROW is the start of a name. The programs that each new specification compiled go to standard
error.
"""

import argparse
import json
import os
import subprocess
import sys

from benchmarks.first_fits.peers import PEERS
from benchmarks.first_fits.specifications import ROWS
from benchmarks.report import markdown_line
from benchmarks.timing import machine

COLUMNS = ("Estimator", "First", "New", "Floors", "Programs", "Warm", "Peer")


def cells(name: str, cpu: bool, peers: bool) -> list[str]:
    """One row's text."""
    command = [sys.executable, "-m", "benchmarks.first_fits.worker", name]
    output = subprocess.check_output(command, env=os.environ | {"JAXPANEL_CACHE": "off"})
    figures = json.loads(output)
    first, new, floor = (figures[key][cpu] for key in ("first", "new", "floor"))
    warm = f"{figures['warm'][cpu]:.3f} s" if figures["warm"] else ""
    peer = ""
    if peers and name in PEERS:
        title, clock = PEERS[name]
        peer = f"{title}, {clock():.3f} s"
    floors = f"{new / floor:.1f}"
    return [name, f"{first:.2f} s", f"{new:.3f} s", floors, figures["programs"], warm, peer]


def main() -> None:
    """Print each row as it ends."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("rows", nargs="*")
    parser.add_argument("--cpu", action="store_true", help="CPU seconds, for a busy machine")
    parser.add_argument("--peers", action="store_true", help="also time plm and lavaan, in R")
    options = parser.parse_args()
    print(f"{machine()}\n\n{markdown_line(COLUMNS)}\n{markdown_line(['---'] * len(COLUMNS))}")
    for name in ROWS:
        if name.startswith(tuple(options.rows) or ""):
            print(markdown_line(cells(name, options.cpu, options.peers)), flush=True)


if __name__ == "__main__":
    main()
