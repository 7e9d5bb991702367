import re
import subprocess
import sys

import pytest

UNDER_A_CAP = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
import numpy as np, pandas as pd, jaxpanel as jp

def panel(units, periods):
    unit, period = np.indices((units, periods)).reshape(2, -1)
    values = np.random.default_rng(0).normal(size=(len(unit), 2))
    frame = pd.DataFrame(values, columns=["y", "x"]).assign(unit=unit, period=period)
    return jp.Panel(frame, "unit", "period")

sparse = pd.DataFrame({"unit": range(50_000), "period": range(50_000), "y": 1.0, "x": 1.0})
for attempt in [
    lambda: jp.measurement_error("y ~ x", panel(400, 100), mismeasured="x"),
    lambda: jp.arellano_bond("y ~ L(y)", panel(100, 120), gmm={"y": (2, None)}),
    lambda: jp.dynamic_panel("y ~ L(y) + C(unit)", panel(20_000, 4)),
    lambda: jp.dynamic_panel("y ~ L(y)", jp.Panel(sparse, "unit", "period")),
    lambda: jp.fit_likelihood(lambda p, y: p.sum(), np.ones(9), np.zeros(5000)),
]:
    try:
        attempt()
    except jp.JaxpanelError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_under_a_memory_cap_each_limit_refuses_with_the_memory_needed():
    output = subprocess.check_output([sys.executable, "-c", UNDER_A_CAP], text=True)
    assert len(re.findall(r"would need about [\d.]+ GB .* is 2\.0 GB", output)) == 5, output
