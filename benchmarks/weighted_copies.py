"""Compare sampling weights of 0 to 3 with so many copies of each unit, clustered by their source.

    python -m benchmarks.weighted_copies [STUDY ...]

The two must agree but for the clusters' factor G/(G - 1), with two exceptions. A factor for
small samples counts the copies, and the first step with Ahn and Schmidt's moments weights its two
blocks a little differently. The designs are the calibration's, with missing rows. Name studies in
full to run only those.
"""

import sys
import warnings
from typing import Any

import numpy as np

import jaxpanel as jp
from benchmarks.calibration.cells import STUDIES
from benchmarks.calibration.scenarios import SCENARIOS, Draws
from benchmarks.calibration.study import FIT, Study
from benchmarks.report import Row, markdown

MOST_COPIES = 3


def _both(data: Any) -> list[Any]:
    """The data with weights, and with copies."""
    frame = data.frame if isinstance(data, jp.Panel) else data.assign(unit=range(len(data)))
    counts = np.random.default_rng(0).integers(1 + MOST_COPIES, size=frame.unit.max() + 1)
    frame = frame.assign(weight=counts[frame.unit], source=frame.unit)
    copies = frame.loc[frame.index.repeat(frame.weight)]
    copies = copies.assign(unit=MOST_COPIES * copies.unit + copies.groupby(level=0).cumcount())
    frames = [frame, copies.reset_index(drop=True)]
    return [jp.Panel(f, "unit", "period") for f in frames] if isinstance(data, jp.Panel) else frames


def gaps(study: Study) -> Row:
    """The largest differences, in standard errors and as a share of them."""
    weighted, copied = _both(study.design(Draws(SCENARIOS["Missing"], study.units, 0)))
    fit = study.estimator(weighted, unit_weights="weight")
    copies = study.estimator(copied, cluster="source")
    factor = 1.0 if fit.cov_type == "bootstrap" else np.sqrt(1 - 1 / fit.n_units)
    pvalues = [f"{each.tests[FIT].pvalue:.3f}" for each in (fit, copies) if FIT in each.tests]
    return {
        "Estimates": f"{((fit.params - copies.params) / fit.std_errors).abs().max():.0e}",
        "Standard errors": f"{(factor * copies.std_errors / fit.std_errors - 1).abs().max():.0e}",
        "P-values of the fit": ", ".join(pvalues),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", jp.JaxpanelWarning)
    print(markdown([{"Estimator": name} | gaps(STUDIES[name]) for name in sys.argv[1:] or STUDIES]))
