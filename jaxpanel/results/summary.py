"""A fit as a table, in text and in HTML."""

from dataclasses import dataclass
from html import escape

import numpy as np

from jaxpanel.results import markup
from jaxpanel.results.estimates import unbounded_warnings
from jaxpanel.results.record import Record

Rows = tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Block:
    """Rows of cells. With a header the cells after the first are numbers, and align right."""

    rows: Rows
    header: bool = False

    def text(self) -> str:
        """The rows, aligned."""
        return "\n".join(markup.aligned(self.rows, self.header))


@dataclass(frozen=True, repr=False)
class Summary:
    """A printable account of a fit."""

    _title: str
    _blocks: tuple[Block, ...]
    _notes: tuple[str, ...]

    def as_text(self) -> str:
        """Plain text."""
        parts = [f"{self._title}\n{'=' * len(self._title)}", *(b.text() for b in self._blocks)]
        return "\n\n".join([*parts, markup.bullets(self._notes)]).rstrip()

    def as_html(self) -> str:
        """HTML, with every name escaped."""
        tables = "".join(markup.html_table(block.rows, block.header) for block in self._blocks)
        return f"<div><h4>{escape(self._title)}</h4>{tables}{markup.html_list(self._notes)}</div>"

    __repr__ = as_text
    _repr_html_ = as_html


def _number(value: float, form: str = "#.5g") -> str:
    return "" if np.isnan(value) else format(value, form)


def _facts(fit: Record) -> Block:
    rows = {"Units": str(fit.n_units), "Observations": str(fit.nobs), **fit.account.details}
    clusters = f", {fit.account.clusters} clusters" if fit.account.clusters else ""
    rows["Standard errors"] = fit.cov_type + clusters
    if fit.estimates.reference.clustered:
        rows["Reference"] = fit.estimates.reference.name
    rows["Intervals"] = fit.interval
    if fit.draws is not None:
        rows["Draws"] = ", ".join(f"{count} {kind}" for kind, count in fit.draws.counts.items())
    if fit.account.runs:
        rows["Criterion"] = f"{fit.criterion:.9g}"
    if fit.likelihood and (found := fit.criteria):
        rows["Log likelihood"] = f"{found['loglik']:.3f}, {fit.likelihood.parameters} parameters"
        rows["AIC, BIC"] = f"{found['aic']:.3f}, {found['bic']:.3f}"
    rows["Converged"] = "yes" if fit.converged else "NO"
    if (starts := sum(fit.account.runs.values())) > 1:
        optima = fit.account.optima()
        ends = [
            f"{count} {status}"
            for status, count in fit.account.runs.items()
            if status != "converged"
        ]
        if len(optima):
            reached = optima.iloc[:, 1].to_numpy()
            others = [f"{reached[1:].sum()} at {len(reached) - 1} other"] * (len(reached) > 1)
            ends = [f"{reached[0]} at this optimum", *others, *ends]
        rows["Starts"] = f"{starts}: {', '.join(ends)}"
    left_out = [
        ("Left out", f"{n} rows, {units} whole units: {why}")
        for why, units, n in fit.account.dropped
    ]
    return Block((*rows.items(), *left_out))


def summarise(fit: Record, nuisance: bool) -> Summary:
    """Lay out the sample, the estimates, the tests and the warnings."""
    estimates = fit.estimates
    unidentified = dict(zip(estimates.names, estimates.unidentified, strict=True))
    held = dict(zip(estimates.names, estimates.held, strict=True))

    def start(name: str, value: float, error: float) -> tuple[str, ...]:
        if unidentified[name]:
            return name, "not identified", ""
        bound = "on bound" if name in fit.on_bound else "fixed"
        return name, _number(value), bound if held[name] else _number(error)

    limits, letter = fit.limits(0.95), "t" if estimates.reference.clustered else "z"
    rows: list[tuple[str, ...]] = [
        ("", "Estimate", "Std. error", letter, f"P>|{letter}|", "[95%", "interval]")
    ]
    for name, value, error, z, p, lower, upper in fit.tidy(limits).itertuples():
        rest = _number(z, ".2f"), _number(p, ".4f"), _number(lower), _number(upper)
        rows.append((*start(name, value, error), *rest))
    blocks = [_facts(fit), Block(tuple(rows), header=True)]
    if nuisance and len(fit.nuisance):
        others = tuple(start(*row) for row in fit.nuisance.itertuples())
        blocks.append(Block((("Nuisance", "Estimate", "Std. error"), *others), header=True))
    # Tests by period are many, and go with the parameters that they test.
    tests = tuple((k, str(v)) for k, v in fit.tests.items() if nuisance or not k.endswith("]"))
    notes = (*fit.notes, *map(str, unbounded_warnings(limits, 0.95)))
    return Summary(fit.model, (*blocks, *([Block(tests)] if tests else [])), notes)
