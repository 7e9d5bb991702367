"""Check a GPU's results against the CPU's, and time both.

    python -m benchmarks.devices gpu [ROW ...] [--part agreement|speed] [--tiny]

The device is "gpu", "gpu:1", or "forced", which is an accelerator's way of working on the CPU.
A ROW is the start of a name; `--list` shows them. The exit status is 1 if any row did not pass.
"""

import argparse
import os
import sys
from functools import partial

from benchmarks.devices import agreement, speed
from benchmarks.devices.running import Outcome, run_rows, worker
from benchmarks.report import markdown_line

PART_MINUTES = 8
# A row of the first part mostly compiles, on about so many cores.
CORES_FOR_A_ROW = 2
PARTS = {"agreement": agreement, "speed": speed}


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("device")
    parser.add_argument("rows", nargs="*")
    parser.add_argument("--part", choices=PARTS)
    parser.add_argument("--tiny", action="store_true", help="small data, to test the check itself")
    parser.add_argument("--list", action="store_true", help="name the rows, and run none")
    options = parser.parse_intermixed_args()
    known = [name for part in PARTS.values() for name in part.ROWS]
    for start in options.rows:
        if not any(name.startswith(start) for name in known):
            parser.error(f"no row starts with {start!r}. The rows are: {', '.join(known)}")
    return options


def _print(cells: list[str], outcome: Outcome) -> None:
    print(markdown_line([outcome.name, *cells, outcome.fault or "ok"]), flush=True)
    print(outcome.errors, end="", file=sys.stderr)


def check(title: str, names: list[str], device: str, tiny: bool) -> bool:
    """Run one part, and print each row as it ends. Timed rows have the machine to themselves."""
    part = PARTS[title]
    at_once = 1 if part is speed else max((os.cpu_count() or 1) // CORES_FOR_A_ROW, 1)
    header = ["Row", *part.COLUMNS, "Result"]
    print(f"\n{markdown_line(header)}\n{markdown_line(['---'] * len(header))}", flush=True)
    command = partial(worker, title, device, tiny)
    earlier: dict[str, dict] = {}
    passed = True
    for outcome in run_rows(names, command, at_once, 60 * PART_MINUTES):
        earlier[outcome.name] = outcome.figures
        _print(part.cells(outcome.figures, earlier), outcome)
        passed &= outcome.fault is None
    for figures in earlier.values():
        if "machine" in figures:
            print(f"\n{figures['machine']}")
            break
    return passed


def main() -> int:
    """This process leaves the device alone, so that it survives any row."""
    options = _options()
    passed = True
    for title, part in PARTS.items():
        names = [name for name in part.ROWS if name.startswith(tuple(options.rows) or "")]
        if not names or options.part not in (None, title):
            continue
        if options.list:
            print(f"{title}: {', '.join(names)}")
            continue
        # Every floor needs the rates.
        if part is speed and speed.RATES not in names:
            names.insert(0, speed.RATES)
        passed &= check(title, names, options.device, options.tiny)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
