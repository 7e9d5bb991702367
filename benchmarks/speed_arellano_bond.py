"""Time two-step difference GMM beside pydynpd, at N = 20,000 and T = 10.

pydynpd 0.2.2 needs NumPy below 2, so this installs it into an environment of its own.
"""

import json
import subprocess
import tempfile
import venv
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.testing import assert_allclose

import jaxpanel as jp
from benchmarks.timing import machine, report_bootstrap, timed

COMMAND = "y L1.y x | gmm(y, 2:.) gmm(x, 1:.) | nolevel"


def run_pydynpd(frame: pd.DataFrame) -> dict[str, Any]:
    """Its median seconds, its estimates and standard errors, and its Hansen statistic."""
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python, data = Path(folder, "bin", "python"), Path(folder, "panel.csv")
        install = [python, "-m", "pip", "install", "-q", "pydynpd==0.2.2", "numpy<2", "pandas<2.3"]
        subprocess.run(install, check=True)
        frame.to_csv(data, index=False)
        script = Path(__file__).with_name("pydynpd_fit.py")
        return json.loads(subprocess.check_output([python, script, data, COMMAND]))


def main() -> None:
    """Check that both programs agree, then print the times."""
    frame = jp.simulate.AutoregressiveDesign(n_units=20_000, n_periods=10)(seed=0).frame
    peer = run_pydynpd(frame)

    def fit() -> jp.Fit:
        panel = jp.Panel(frame, "unit", "period")
        result = jp.arellano_bond("y ~ L(y) + x", panel, gmm={"y": (2, None), "x": (1, None)})
        assert result.tests  # pydynpd computes its tests too.
        return result

    first, warm, result = timed(fit, 20)
    assert_allclose(result.tidy().iloc[:, :2], peer["table"], rtol=1e-6)
    assert_allclose(result.tests["overidentification"].stat, peer["j"], rtol=1e-6)
    print(machine())
    print(f"pydynpd: {peer['seconds']:.2f} s, with {result.n_moments} instruments. Results agree.")
    print(f"jaxpanel: first {first:.1f} s, warm {1e3 * warm:.0f} ms, {peer['seconds'] / warm:.0f}x")
    report_bootstrap(result, peer["seconds"])


if __name__ == "__main__":
    main()
