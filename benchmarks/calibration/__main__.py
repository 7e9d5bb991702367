"""Measure the coverage of intervals, and the size and power of tests, for every estimator.

    python -m benchmarks.calibration FOLDER [STUDY ...] [--scenario NAME ...] [--most COUNT]

Each cell's replications are kept in FOLDER, so that a run resumes and several processes can share
the work. A STUDY is a regular expression for the start of a name: "dynamic_panel" is all of that
estimator's, and "dynamic_panel$" only the first. The tables of `docs/calibration.md` go to standard
output.
"""

import argparse
import re
import sys
import time
import warnings
from pathlib import Path

import jaxpanel as jp
from benchmarks.calibration.cells import Cell, cells, replicate
from benchmarks.calibration.tables import report
from benchmarks.report import markdown


def run(cell: Cell, path: Path) -> None:
    """The empty file tells other processes that the cell is taken."""
    path.touch()
    start = time.process_time()
    try:
        replicate(cell).to_csv(path)
    except BaseException:
        path.unlink()
        raise
    print(f"{cell.study}, {cell.scenario}: {time.process_time() - start:.0f} s", file=sys.stderr)


def main() -> None:
    """Run the cells that no process has begun, and print the tables."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*")
    parser.add_argument("--scenario", action="append", help="run only this one; may be repeated")
    parser.add_argument("--most", type=int, default=sys.maxsize, help="replications in a cell")
    options = parser.parse_intermixed_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    chosen = re.compile("|".join(options.studies))
    warnings.simplefilter("ignore", jp.JaxpanelWarning)
    for cell in cells():
        wanted = options.scenario is None or cell.scenario in options.scenario
        path = cell.path(options.folder)
        if wanted and chosen.match(cell.study) and not path.exists():
            run(cell._replace(replications=min(cell.replications, options.most)), path)
    print("\n\n".join(map(markdown, report(options.folder, chosen))))


if __name__ == "__main__":
    main()
