"""Time the covariance of 1,000,000 rows and 30 columns beside NumPy's `Z.T @ Z` on all cores."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from benchmarks.timing import in_turns, timed
from jaxpanel.core.summaries.moments import CompleteMoments
from jaxpanel.core.summaries.sample import make_sample


def main() -> None:
    """Ours also weights and centres the rows."""
    rows = np.random.default_rng(0).normal(size=(1_000_000, 30))
    sample = make_sample(rows)
    calls = {"jaxpanel": lambda: jax.block_until_ready(CompleteMoments().on_all_cores(sample))}
    _, results = in_turns(lambda: timed(lambda: rows.T @ rows, 15).warm, calls, 9)
    mean, covariance = results["jaxpanel"][:2]
    assert_allclose(covariance + np.outer(mean, mean), rows.T @ rows / len(rows), atol=1e-12)
    print("Results agree.")


if __name__ == "__main__":
    main()
