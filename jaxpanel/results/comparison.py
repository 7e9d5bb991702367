"""Fits side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.errors import ModelError, listing
from jaxpanel.options import as_list, check_choice, check_count
from jaxpanel.output import TABLE_FORMATS, FilePath, write_text
from jaxpanel.results import markup, wording
from jaxpanel.results.columns import CRITERIA, FACTS, Column, column_of, in_family
from jaxpanel.results.fit import Fit, record_of
from jaxpanel.results.foreign import foreign_column, package_of
from jaxpanel.results.hypothesis import TestResult
from jaxpanel.results.spelling import label_of

STARS = (0.1, 0.05, 0.01)
USUAL_TESTS = ("overidentification", "ar1", "ar2", "constancy")
Rows = list[list[str]]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A table of fits, with the warnings that they gave. `compare` makes it."""

    _header: list[str]
    _terms: Rows
    _facts: Rows
    _notes: list[str]
    _frame: pd.DataFrame

    def tidy(self) -> pd.DataFrame:
        """Each fit's `tidy` table, by fit and term, at full precision."""
        return self._frame.copy()

    def as_text(self) -> str:
        """The table as plain text, as `print` shows it."""
        lines = markup.aligned([self._header, *self._terms, *self._facts], right=True)
        rule, end = "-" * max(map(len, lines)), 1 + len(self._terms)
        notes = markup.bullets(self._notes)
        return "\n".join([lines[0], rule, *lines[1:end], rule, *lines[end:], rule, notes])

    def as_markdown(self) -> str:
        """The table in Markdown."""
        rows = [map(markup.markdown, row) for row in [self._header, *self._terms, *self._facts]]
        lines = [f"| {' | '.join(row)} |" for row in rows]
        lines.insert(1, "|:--|" + "--:|" * (len(self._header) - 1))
        return "\n".join([*lines, "", *(f"- {markup.markdown(note)}" for note in self._notes)])

    def as_latex(self) -> str:
        """A LaTeX tabular and its notes. The document needs the booktabs package."""

        def lines(rows: Rows, numbers: bool = False) -> list[str]:
            cells = [[markup.latex(cell) for cell in row] for row in rows]
            for row in cells if numbers else ():
                row[1:] = [cell.replace("-", "$-$") for cell in row[1:]]
            return [" & ".join(row) + r" \\" for row in cells]

        return "\n".join(
            [
                rf"\begin{{tabular}}{{l{'c' * (len(self._header) - 1)}}}",
                *(r"\toprule", *lines([self._header])),
                *(r"\midrule", *lines(self._terms, numbers=True)),
                *(r"\midrule", *lines(self._facts)),
                *(r"\bottomrule", r"\end{tabular}"),
                *(rf"\par{{\footnotesize {markup.latex(note)}\par}}" for note in self._notes),
            ]
        )

    def as_html(self) -> str:
        """The table in HTML, as a notebook shows it."""
        table = markup.html_table([self._header, *self._terms, *self._facts], 1)
        return f"<div>{table}{markup.html_list(self._notes)}</div>"

    def as_csv(self) -> str:
        """A row for each term and statistic, at full precision; then the facts and the notes."""
        numbers = self._frame.rename_axis(columns="statistic").stack(future_stack=True)
        numbers = numbers.unstack("fit")
        terms = self._frame.index.unique("term")
        order = pd.MultiIndex.from_product([terms, self._frame.columns])
        numbers = numbers.reindex(index=order, columns=self._header[1:])
        blank = [""] * (len(self._header) - 1)
        return markup.spreadsheet(
            [
                ["term", "statistic", *self._header[1:]],
                *([*key, *row] for key, row in zip(order, numbers.values.tolist(), strict=True)),
                *([row[0], "", *row[1:]] for row in self._facts),
                *(["Note", note, *blank] for note in self._notes[1:]),
            ]
        )

    def save(self, path: FilePath) -> None:
        """Write the format that the ending names: .txt, .md, .tex, .html or .csv."""
        check_choice("The file's ending", ending := Path(path).suffix.lower(), list(TABLE_FORMATS))
        # Without these marks, Excel and browsers may not take the file for UTF-8.
        mark = {".csv": "\ufeff", ".html": '<meta charset="utf-8">\n'}.get(ending, "")
        write_text(path, mark + getattr(self, f"as_{TABLE_FORMATS[ending]}")().rstrip("\n") + "\n")

    __repr__ = as_text
    _repr_html_ = as_html


def _number(value: float, digits: int) -> str:
    """At least `digits` significant digits, and no exponent within the usual range."""
    if not 1e-6 < abs(value) < 1e12:
        return f"{value:.{digits}g}"
    return f"{value:.{max(digits - 1 - int(np.floor(np.log10(abs(value)))), 0)}f}"


def _cells(
    fit: Column, row: pd.Series, digits: int, stars: bool, intervals: bool
) -> tuple[str, str]:
    if np.isnan(row.estimate):
        return "not identified", ""
    top = _number(row.estimate, digits) + "*" * stars * sum(row.pvalue < p for p in STARS)
    if np.isnan(row.std_error):
        return top, "(on bound)" if row.name in fit.on_bound else "(none)"
    if intervals:
        return top, f"[{_number(row.lower, digits)}, {_number(row.upper, digits)}]"
    return top, f"({_number(row.std_error, digits)})"


def _test_cell(test: TestResult | None, statistics: bool) -> str:
    if test is None or np.isnan(test.pvalue):
        return ""
    if not statistics:
        return f"{test.pvalue:.3f}"
    return f"{test.stat:.2f}" + f" [{test.df}]" * bool(test.df) + f" ({test.pvalue:.3f})"


def _facts(fit: Column, tests: Sequence[str], intervals: bool, statistics: bool) -> dict[str, str]:
    found, criteria = fit.tests() if tests else {}, fit.criteria
    return {
        **{name: str(fit.facts.get(name) or "") for name in FACTS},
        **({"Intervals": fit.interval} if intervals else {"Standard errors": fit.cov_type}),
        **{name: f"{criteria[key]:.2f}" if criteria else "" for key, name in CRITERIA.items()},
        **{
            name + " (p)" * (not statistics): _test_cell(found.get(name), statistics)
            for name in tests
        },
        "Converged": "" if fit.converged else "NO",
    }


def _advice(fits: Mapping[str, Column], shown: Sequence[str]) -> list[str]:
    """Which of the tests to trust. Advice that is not for all the fits names its own."""
    columns: dict[str, list[str]] = {}
    for name, fit in fits.items() if shown else ():
        tests = {key: test for key, test in fit.tests().items() if key in shown}
        for note in wording.which_to_trust(tests):
            columns.setdefault(note, []).append(name)
    return [
        note if len(names) == len(fits) else f"{', '.join(names)}: {note}"
        for note, names in columns.items()
    ]


def _columns(fits: Any, nuisance: bool | Sequence[str]) -> dict[str, Column]:
    """Each fit's column, by its heading."""
    fits = [fits] if isinstance(fits, Fit) or package_of(fits) else fits
    pairs = (
        fits.items()
        if isinstance(fits, Mapping)
        else ((f"({n})", f) for n, f in enumerate(fits, 1))
    )
    given = {str(name): fit for name, fit in pairs}
    if not given:
        raise ModelError("compare takes a list or a dict of fits.")
    nuisance = nuisance if isinstance(nuisance, bool) else as_list(nuisance)
    named = {
        name: column_of(record_of(fit), nuisance)
        if isinstance(fit, Fit)
        else foreign_column(name, fit)
        for name, fit in given.items()
    }
    shown = [name for fit in named.values() for name in fit.nuisance]
    for family in () if isinstance(nuisance, bool) else nuisance:
        if not any(in_family(name, family) for name in shown):
            own = (fit.nuisance.index for fit in given.values() if isinstance(fit, Fit))
            known = dict.fromkeys(name.partition("[")[0] for names in own for name in names)
            others = listing(known, 20) or "none"
            raise ModelError(f"No fit has the nuisance parameter {family!r}. They have {others}.")
    return named


def compare(
    fits: Sequence[Any] | Mapping[str, Any],
    *,
    digits: int = 3,
    stars: bool = False,
    intervals: bool = False,
    tests: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    nuisance: bool | str | Sequence[str] = False,
    statistics: bool = False,
) -> Comparison:
    """Set fits side by side.

    Parameters
    ----------
    fits
        A list, or a dict whose keys head the columns. It may also hold results of linearmodels,
        statsmodels and pyfixest.
    digits
        The significant digits.
    stars
        Whether to mark p-values below 0.1, 0.05 and 0.01.
    intervals
        Whether to show each fit's default 95% interval in place of its standard error.
    tests
        The tests whose p-values to show. By default those of fit, autocorrelation and constancy.
    labels
        Other names for terms. Terms with one label share a row, as with ``{"n_lag": "L1.n"}``.
    nuisance
        The other parameters to show below the coefficients, or True for all. A name without its
        brackets, such as "error_variance", stands for all periods.
    statistics
        Whether each test shows its statistic and degrees of freedom beside the p-value.
    """
    named = _columns(fits, nuisance)
    digits, tests = check_count("digits", digits), [tests] if isinstance(tests, str) else tests
    if lacking := [t for t in tests or () if all(t not in fit.tests() for fit in named.values())]:
        raise ModelError(f"No fit has the test {listing(map(repr, lacking))}.")

    terms_of_all = {term for fit in named.values() for term in fit.table.index}
    labels = {label_of(term, terms_of_all): text for term, text in (labels or {}).items()}
    if lacking := [term for term in labels if term not in terms_of_all]:
        raise ModelError(f"No fit has the term {listing(map(repr, lacking))}.")

    tables, columns, first = {}, [], []
    for name, fit in named.items():
        cells = [_cells(fit, row, digits, stars, intervals) for _, row in fit.table.iterrows()]
        tables[name] = table = fit.table.rename(index=labels)
        if table.index.has_duplicates:
            raise ModelError(f"labels gives two terms of {name} the same name.")
        columns.append(dict(zip(map(str, table.index), cells, strict=True)))
        first += list(columns[-1])[: len(table) - len(fit.nuisance)]
    terms = [
        [term if line == 0 else "", *(column.get(term, ("", ""))[line] for column in columns)]
        for term in dict.fromkeys(chain(first, *columns))
        for line in (0, 1)
    ]
    tests = USUAL_TESTS if tests is None else tests
    every = [_facts(fit, tests, intervals, statistics) for fit in named.values()]
    facts = [[key, *(own[key] for own in every)] for key in every[0]]
    legend = "95% intervals in brackets." if intervals else "Standard errors in parentheses."
    legend += " Stars mark p below 0.1, 0.05 and 0.01." * stars
    legend += " Tests show the statistic [degrees of freedom] (p)." * statistics
    bases = dict.fromkeys(fit.interval for fit in named.values())
    if stars and not intervals and list(bases) != ["wald"]:
        legend += " Each fit's p-values agree with its own kind of interval."
    if intervals and any("criterion" in basis for basis in bases):
        legend += f" A criterion interval holds {wording.INTERVALS['criterion']}."
    warnings = [f"{name}: {note}" for name, fit in named.items() for note in fit.notes]
    notes = [legend, *_advice(named, tests), *warnings]
    frame = pd.concat(tables, names=["fit", "term"])
    return Comparison(["", *named], terms, [row for row in facts if any(row[1:])], notes, frame)
