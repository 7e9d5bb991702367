"""When a search goes on, and when it stops."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxpanel.core.criterion import Criterion
from jaxpanel.core.problem import Problem
from jaxpanel.core.solvers.run import Region
from jaxpanel.fitting.searching import Settings, search, search_around, search_warnings


@dataclass(frozen=True)
class Ripples(Criterion):
    """A minimum near each whole number. The lowest is at zero."""

    def value(self, theta, summaries):
        return 1 + (jnp.sin(jnp.pi * theta) ** 2 + theta**2 / 1000).sum()

    def curvature(self, theta, summaries):
        return 20 * jnp.eye(1)

    def magnitude(self, theta, summaries):
        return jnp.ones(())


PROBLEM = Problem(None, Ripples(), None, None, Region.unbounded(1))
DEFAULT = Settings("robust", None)


def near(*centres):
    return np.array(centres, float)[:, None] + 0.1


def anywhere(found, rng):
    return near(*rng.integers(3, size=8))


def test_a_search_whose_starts_agree_runs_no_more():
    assert search(PROBLEM, near(*[1] * 8), DEFAULT, anywhere).counts.tolist() == [8]


def test_agreement_on_a_poor_fit_does_not_end_the_search():
    found = search(PROBLEM, near(*[1] * 8), DEFAULT, anywhere, good_fit=1.0005)
    assert abs(found.best.theta[0]) < 1e-6


def test_a_search_among_several_optima_goes_on_and_finds_the_lowest():
    found = search(PROBLEM, near(*[1, 2] * 4), DEFAULT, anywhere)
    assert abs(found.best.theta[0]) < 1e-6
    assert not list(search_warnings(found, 100))


def test_a_number_of_starts_is_kept_to():
    assert len(search(PROBLEM, near(1, 2), Settings("robust", 2), anywhere).runs.value) == 2
    assert len(search_around(PROBLEM, np.array([3.1]), Settings("robust", 5), 8).runs.value) == 5


def test_scattered_rounds_walk_to_an_optimum_far_from_the_start():
    assert abs(search_around(PROBLEM, np.array([4.1]), DEFAULT, 8).best.theta[0]) < 1e-6


def test_a_search_that_keeps_finding_lower_optima_gives_up_with_a_warning():
    found = search(PROBLEM, near(50, 51), DEFAULT, lambda found, _: found.best.theta[None] - 1)
    (warning,) = search_warnings(found, 100)
    assert "gave up" in str(warning)
