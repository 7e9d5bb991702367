"""The check of a GPU, at its tiny size and forced on the CPU.

`test_accelerator.py` runs the rows of the single estimators.
"""

import subprocess
import sys

import numpy as np
import pytest

from benchmarks.devices import agreement, speed
from benchmarks.devices.running import MARK, ROOT, run_rows
from benchmarks.devices.targets import FORCED
from tests.estimators import CASES

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
# This row needs a new process, so the command runs it.
IN_THE_COMMAND = "cpu after the device"
ELSEWHERE = [IN_THE_COMMAND, *(case.name for case in CASES)]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in agreement.ROWS if name not in ELSEWHERE])
def test_the_results_agree(name):
    (figures,) = agreement.ROWS[name](FORCED, True)
    assert figures["count"] > 20


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in speed.ROWS if name != speed.RATES])
def test_a_timed_row_splits_its_time_and_has_a_floor(name):
    own, cpus = speed.ROWS[name](FORCED, True)
    assert min(own["host"], own["device"], own["operations"], cpus["cpu"]) > 0
    assert (own["upload"] > 0) == (own["uploaded"] > 0)


@pytest.mark.slow
def test_the_command_prints_both_tables():
    rows = [IN_THE_COMMAND, "1M units, dynamic_panel"]
    command = [sys.executable, "-m", "benchmarks.devices", FORCED, "--tiny", *rows]
    lines = subprocess.check_output(command, cwd=ROOT, text=True).splitlines()
    passed = [line.strip("| ").split(" | ") for line in lines if line.endswith("| ok |")]
    assert [cells[0] for cells in passed] == [rows[0], speed.RATES, rows[1]]
    assert all(passed[2])


def test_a_failure_a_crash_or_a_hang_costs_only_its_row():
    programs = {
        "fails": "raise ValueError('wrong')",
        "crashes": "import os; os.kill(os.getpid(), 11)",
        "hangs": "import time; time.sleep(600)",
        "passes": "",
    }

    def command(name):
        figures = MARK + '{"reached": 1}'
        return [sys.executable, "-c", f"print({figures!r}, flush=True); {programs[name]}"]

    outcomes = {each.name: each for each in run_rows(list(programs), command, 2, 6)}
    assert {name: each.fault for name, each in outcomes.items()} == {
        "fails": "FAILED: ValueError: wrong",
        "crashes": "CRASHED: SIGSEGV",
        "hangs": "STOPPED after 3 s",
        "passes": None,
    }
    assert all(each.figures == {"reached": 1} for each in outcomes.values())
    (late,) = run_rows(["passes"], command, 1, 0)
    assert late.fault.startswith("NOT RUN")


@pytest.mark.parametrize(
    "ours",
    [
        {"draws": [1.00001, np.nan]},
        {"draws": [np.nan, np.nan]},
        {"draws": [1.0, 0.0]},
        {"draws": [1.0]},
        {},
    ],
)
def test_any_difference_is_named(ours):
    cpus = {"draws": [1.0, np.nan]}
    assert agreement.compare(cpus, cpus) == {"count": 1, "gap": 0}
    with pytest.raises(AssertionError, match="draws"):
        agreement.compare(ours, cpus)
