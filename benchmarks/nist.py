"""Fit NIST's 27 nonlinear regressions from both of their starts, by `fit_likelihood`'s defaults.

The first argument is a JSON file with each problem's ``rows`` (y, then x), ``start1``, ``start2``
and certified ``rss``. Name problems after it to run only those. With ``--normal``, the likelihood
has the errors' log standard deviation as a further parameter; otherwise it is minus half the
squared residual.
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import arctan, exp, pi

import jaxpanel as jp
from benchmarks.report import Row, markdown

# A run reaches the certified sum of squares if it is within this share of it. Lanczos1's residuals
# are rounding errors, so the data's own sum of squares times ROUNDING is allowed as well.
AGREEMENT, ROUNDING = 1e-6, 1e-24


def _chwirut(b: Array, x: Array) -> Array:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _lanczos(b: Array, x: Array) -> Array:
    return b[::2] @ exp(-b[1::2] * x)


def _gauss(b: Array, x: Array) -> Array:
    return b[0] * exp(-b[1] * x) + b[2::3] @ exp(-(((x - b[3::3]) / b[4::3]) ** 2))


def _rational(b: Array, x: Array) -> Array:
    """A polynomial over another of the same degree, whose constant is one."""
    degree = len(b) // 2
    powers = jnp.array([x**power for power in range(degree + 1)])
    return b[: degree + 1] @ powers / (1 + b[degree + 1 :] @ powers[1:])


def _enso(b: Array, x: Array) -> Array:
    angles = 2 * pi * x / jnp.array([12, b[3], b[6]])
    return b[0] + b[1::3] @ jnp.cos(angles) + b[2::3] @ jnp.sin(angles)


def _saturation(b: Array, x: Array) -> Array:
    return b[0] * (1 - exp(-b[1] * x))


MODELS = {
    "Misra1a": _saturation,
    "Chwirut2": _chwirut,
    "Chwirut1": _chwirut,
    "Lanczos3": _lanczos,
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Kirby2": _rational,
    "Hahn1": _rational,
    "Nelson": lambda b, x, z: b[0] - b[1] * x * exp(-b[2] * z),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Gauss3": _gauss,
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "ENSO": _enso,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "Thurber": _rational,
    "BoxBOD": _saturation,
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
}


def fit_problem(
    name: str, problem: dict[str, Any], start: str, normal: bool = False, **options: Any
) -> tuple[jp.Fit, float, bool]:
    """The fit, its sum of squares over the certified one, and whether the two agree."""
    model, rows = MODELS[name], np.array(problem["rows"])
    if name == "Nelson":  # It alone explains a logarithm.
        rows[:, 0] = np.log(rows[:, 0])

    def loglik(p: dict[str, Array], row: Array) -> Array:
        log_sd = p.get("log_sd", 0.0)
        return -(((row[0] - model(p["b"], *row[1:])) * exp(-log_sd)) ** 2) / 2 - log_sd

    first = {"b": np.array(problem[start])} | ({"log_sd": 0.0} if normal else {})
    fit = jp.fit_likelihood(loglik, rows, first, **options)
    b = fit.params.filter(like="b[").to_numpy()
    squares = sum(float(row[0] - model(b, *row[1:])) ** 2 for row in rows)
    allowed = problem["rss"] * (1 + AGREEMENT) + ROUNDING * (rows[:, 0] ** 2).sum()
    return fit, squares / problem["rss"], squares <= allowed


def main() -> None:
    """Print one row for each run, and the counts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    parser.add_argument("--normal", action="store_true")
    arguments = parser.parse_args()
    problems = json.loads(arguments.file.read_text())["problems"]
    warnings.simplefilter("ignore", jp.JaxpanelWarning)
    rows: list[Row] = []
    for name in arguments.names:
        for start in ("start1", "start2"):
            fit, ratio, reached = fit_problem(name, problems[name], start, arguments.normal)
            rows.append(
                {
                    "Run": f"{name}, {start}",
                    "Over certified": f"{ratio:.7g}",
                    "Reached": reached,
                    "Converged": fit.converged,
                    "Full rank": fit.identification.identified,
                    "Starts": ", ".join(f"{count} {end}" for end, count in fit.runs.items()),
                }
            )
    print(markdown(rows))
    good = sum(row["Reached"] and row["Converged"] for row in rows)
    false = sum(row["Converged"] and not row["Reached"] for row in rows)
    print(f"\nOf {len(rows)} runs, {good} converged to the certified value, and {false} elsewhere.")


if __name__ == "__main__":
    main()
