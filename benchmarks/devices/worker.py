"""The process of one row. It takes the part, the row's name, the device, and "tiny" or "full"."""

import faulthandler
import json
import sys
import warnings
from importlib import import_module
from typing import Any

import jaxpanel as jp
from benchmarks.devices.running import MARK
from benchmarks.devices.targets import describe


def report(figures: dict[str, Any]) -> None:
    """Print at once, so that the figures outlive a later crash."""
    print(MARK + json.dumps(figures), flush=True)


def main(part: str, name: str, device: str, size: str) -> None:
    """Run the row."""
    faulthandler.enable()
    warnings.simplefilter("ignore", jp.JaxpanelWarning)
    report({"machine": describe(device)})
    row = import_module(f"benchmarks.devices.{part}").ROWS[name]
    for figures in row(device, size == "tiny"):
        report(figures)


if __name__ == "__main__":
    main(*sys.argv[1:])
