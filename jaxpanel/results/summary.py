"""A fit as a table, in text and in HTML."""

from dataclasses import dataclass
from html import escape

import numpy as np

from jaxpanel.results import markup, wording
from jaxpanel.results.estimates import unbounded_warnings
from jaxpanel.results.hypothesis import TestResult, p_source, statistic
from jaxpanel.results.record import Record, Tests

Rows = tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Block:
    """Rows of cells, and the sentences below them. `numbers` follow the first cell, if any."""

    rows: Rows
    header: bool = False
    numbers: bool = False
    legend: tuple[str, ...] = ()

    def text(self) -> str:
        """The rows, aligned."""
        rows = self.rows if self.numbers else markup.wrapped(self.rows)
        table = "\n".join(markup.aligned(rows, self.numbers))
        return "\n\n".join(filter(None, [table, markup.paragraphs(self.legend)]))

    def html(self) -> str:
        """The same in HTML."""
        legend = "".join(f"<p>{escape(note)}</p>" for note in self.legend)
        return markup.html_table(self.rows, self.header, self.numbers) + legend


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
        tables = "".join(block.html() for block in self._blocks)
        return f"<div><h4>{escape(self._title)}</h4>{tables}{markup.html_list(self._notes)}</div>"

    __repr__ = as_text
    _repr_html_ = as_html


def _number(value: float, form: str = "#.5g") -> str:
    return "" if np.isnan(value) else format(value, form)


def _starts(fit: Record) -> str:
    """Where the searches from each of the starting values ended."""
    runs, reached = fit.account.runs, fit.account.optima().iloc[:, 1].tolist()
    ends = [f"{count} led to this optimum" for count in reached[:1]]
    if others := reached[1:]:
        where = "another one" if len(others) == 1 else f"{len(others)} other ones"
        ends.append(f"{sum(others)} to {where}")
    ends += wording.counted({status: n for status, n in runs.items() if status != "converged"})
    return f"{sum(runs.values())}: {', '.join(ends)}"


def _criterion(fit: Record) -> str:
    """No more moments than parameters are met exactly, and what is left is rounding."""
    exact = fit.n_moments is not None and fit.n_moments <= len(fit.estimates.names)
    return "0" if exact and abs(fit.criterion) < 1e-16 else f"{fit.criterion:.9g}"


def _facts(fit: Record) -> Block:
    rows = {"Units": str(fit.n_units), "Observations": str(fit.nobs)}
    rows |= {wording.LABELS.get(key, key): text for key, text in fit.account.details.items()}
    clusters = f", {fit.account.clusters} clusters" if fit.account.clusters else ""
    rows["Standard errors"] = wording.STANDARD_ERRORS.get(fit.cov_type, fit.cov_type) + clusters
    if fit.estimates.reference.clustered:
        rows["Distribution"] = fit.estimates.reference.name
    rows["Intervals"] = wording.INTERVALS[fit.interval]
    if fit.draws is not None:
        rows["Bootstrap draws"] = ", ".join(wording.counted(fit.draws.counts))
    if fit.account.runs:
        rows["Criterion"] = _criterion(fit)
    if fit.likelihood and (found := fit.criteria):
        rows["Log likelihood"] = f"{found['loglik']:.3f}, {fit.likelihood.parameters} parameters"
        rows["AIC, BIC"] = f"{found['aic']:.3f}, {found['bic']:.3f}"
    rows["Converged"] = "yes" if fit.converged else "NO"
    if sum(fit.account.runs.values()) > 1:
        rows["Starting values"] = _starts(fit)
    left_out = [
        ("Left out", f"{n} rows, {units} whole units: {why}")
        for why, units, n in fit.account.dropped
    ]
    return Block((*rows.items(), *left_out))


def _test_row(name: str, test: TestResult) -> tuple[str, ...]:
    if test.reason is not None:
        return name, "unavailable", "", test.null
    source = f"\n(p {p_source(test)})" if p_source(test) else ""
    return name, statistic(test) + source, f"{test.pvalue:.4f}", test.null


def _tests(tests: Tests) -> Block:
    rows = (_test_row(name, test) for name, test in tests.items())
    header = "Test", "Statistic", "p-value", "Null hypothesis"
    return Block((header, *rows), header=True, legend=tuple(wording.how_to_read(tests)))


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
    table, heading, legend = fit.tidy(limits), f"P>|{letter}|", tuple[str, ...]()
    # Files of earlier releases have Wald's p-values beside any interval.
    if not np.allclose(table.pvalue, fit.zero_tests("wald"), atol=0, equal_nan=True):
        heading = "p-value"
        legend = (
            f"The p-values have the same source as the intervals, and are not from {letter}.",
        )
    rows: list[tuple[str, ...]] = [
        ("", "Estimate", "Std. error", letter, heading, "[95%", "interval]")
    ]
    for name, value, error, z, p, lower, upper in table.itertuples(name=None):
        rest = _number(z, ".2f"), _number(p, ".4f"), _number(lower), _number(upper)
        rows.append((*start(name, value, error), *rest))
    blocks = [_facts(fit), Block(tuple(rows), header=True, numbers=True, legend=legend)]
    if nuisance and len(fit.nuisance):
        others = tuple(start(*row) for row in fit.nuisance.itertuples())
        header = "Nuisance", "Estimate", "Std. error"
        blocks.append(Block((header, *others), header=True, numbers=True))
    # Tests by period are many, and go with the parameters that they test.
    tests = {name: test for name, test in fit.tests.items() if nuisance or not name.endswith("]")}
    notes = (*fit.notes, *map(str, unbounded_warnings(limits, 0.95)))
    return Summary(fit.model, (*blocks, *([_tests(tests)] if tests else [])), notes)
