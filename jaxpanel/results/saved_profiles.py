"""The criterion's test of one coefficient of a loaded fit, from the intervals that it keeps."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxpanel.results.estimates import Estimates
from jaxpanel.results.hypothesis import TestResult


def interpolated_test(
    null: str,
    matrix: np.ndarray,
    targets: np.ndarray,
    estimates: Estimates,
    limits: dict[float, pd.DataFrame],
    pvalues: dict[str, float],
) -> TestResult | None:
    """None for any other hypothesis. The statistic's root is nearly linear in the coefficient."""
    index, *others = np.flatnonzero(matrix).tolist()
    if others or (name := estimates.names[index]) not in pvalues:
        return None
    target, centre = targets[0] / matrix[0, index], estimates.values[index]
    reference, side = estimates.reference, "upper" if target > centre else "lower"
    if target == 0:
        test = reference.test(null, reference.root(pvalues[name]) ** 2, 1)
        return replace(test, pvalue=pvalues[name])
    distances, roots = [0.0], [0.0]
    for level, table in sorted(limits.items()):
        distances.append(abs(table.at[name, side] - centre))
        roots.append(reference.critical(level))
    distance = abs(target - centre)
    # The piece that holds the target, or else the last one.
    at = int(np.clip(np.searchsorted(distances, distance), 1, len(distances) - 1))
    if distances[at] == distances[at - 1]:  # The target lies beyond a bound.
        return TestResult(null, np.inf, 1, 0.0)
    share = (distance - distances[at - 1]) / (distances[at] - distances[at - 1])
    return reference.test(null, (roots[at - 1] + share * (roots[at] - roots[at - 1])) ** 2, 1)
