"""The memory that a traced function needs, estimated without compiling it."""

from math import prod

from jax.extend.core import ClosedJaxpr, Jaxpr, Var

from jaxpanel.runtime.jaxprs import inner_jaxprs, opened


def _bytes(variable: Var) -> int:
    dtype = getattr(variable.aval, "dtype", None)
    return prod(getattr(variable.aval, "shape", ())) * getattr(dtype, "itemsize", 0)


def peak_bytes(jaxpr: Jaxpr | ClosedJaxpr) -> int:
    """The most that its results and intermediate values take at one time.

    Each value lives from the operation that makes it to the last that reads it. The compiler never
    stores many of them, so this tends to be too high.
    """
    known: dict[int, int] = {}

    def peak_of(jaxpr: Jaxpr) -> int:
        if id(jaxpr) not in known:
            known[id(jaxpr)] = walk(jaxpr)
        return known[id(jaxpr)]

    def walk(jaxpr: Jaxpr) -> int:
        reads = [*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars]
        last = {v: at for at, inputs in enumerate(reads) for v in inputs if isinstance(v, Var)}
        freed, live, peak = [0] * len(reads), 0, 0
        for at, equation in enumerate(jaxpr.eqns):
            for variable in equation.outvars:
                live += _bytes(variable)
                freed[last.get(variable, at)] += _bytes(variable)
            inside = max((peak_of(opened(each)) for each in inner_jaxprs(equation)), default=0)
            peak, live = max(peak, live + inside), live - freed[at]
        return peak

    return peak_of(opened(jaxpr))
