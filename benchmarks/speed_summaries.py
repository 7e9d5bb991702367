"""Time the covariance of 1,000,000 rows and 30 columns beside NumPy's `Z.T @ Z` on all cores."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from benchmarks.timing import machine, timed
from jaxpanel.engine.moments import SampleMoments
from jaxpanel.engine.problem import summarise
from jaxpanel.engine.sample import make_sample


def main() -> None:
    """Ours also weights the rows, and centres them in a pass of its own."""
    rows = np.random.default_rng(0).normal(size=(1_000_000, 30))
    peer, sample = timed(lambda: rows.T @ rows, 20), make_sample(rows)
    ours = timed(lambda: jax.block_until_ready(summarise(SampleMoments(), sample, None))[0], 20)
    mean, covariance = ours.result[:2]
    assert_allclose(covariance + np.outer(mean, mean), peer.result / len(rows), atol=1e-12)
    print(machine())
    print(f"NumPy: {1e3 * peer.warm:.0f} ms. Results agree.")
    print(f"jaxpanel: {1e3 * ours.warm:.0f} ms, {ours.warm / peer.warm:.1f} times as long")


if __name__ == "__main__":
    main()
