import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpanel.core.tracing import trace
from jaxpanel.models.custom.functions import read_start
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


def with_slope(slope):
    identity = jax.custom_jvp(lambda b: b)
    identity.defjvps(lambda change, *_: slope * change)
    return lambda b, unit: identity(b)


@pytest.mark.parametrize(
    "pair",
    [
        (lambda b, unit: b * unit[0], lambda b, unit: b * unit[1]),
        (lambda b, unit: b * b, lambda b, unit: b * jax.lax.stop_gradient(b)),
        (with_slope(1.0), with_slope(2.0)),
        tuple((lambda b, unit, f=f: jax.pure_callback(f, b, b)) for f in (np.sin, np.cos)),
    ],
    ids=["columns", "stop_gradient", "custom_jvp", "callback"],
)
def test_functions_that_lower_alike_but_differ_do_not_share_code(pair):
    one, other = (trace("function", f, read_start(1.0), (np.ones(()), np.ones(()))) for f in pair)
    assert one != other
