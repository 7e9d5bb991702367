import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.estimators import CASES, fit_frame
from tests.helpers import compilations, quietly


def test_the_listener_hears_a_compilation():
    with compilations() as compiled:
        jax.jit(lambda x: jnp.sin(x))(np.ones(3))
    assert len(compiled) == 1


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_a_second_fit_of_the_same_shape_compiles_nothing(case):
    with quietly():
        first = fit_frame(case, case.example(1000, seed=1))
        with compilations() as compiled:
            second = fit_frame(case, case.example(900, seed=2))
    assert compiled == []
    assert first.params["x"] != second.params["x"]
