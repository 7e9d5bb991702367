"""Find each group's patterns of missing values, and check that they suit the method."""

from typing import Any, NamedTuple

import numpy as np

from jaxpanel.core.summaries.coverage import FEWEST_IN_PAIR, Census, pattern_keys
from jaxpanel.data.groups import Groups
from jaxpanel.data.statistics import Distinct
from jaxpanel.data.wide import Wide
from jaxpanel.errors import DataError, DataWarning, JaxpanelWarning, Use, listing
from jaxpanel.models.covariance.setting import IF_APART, MOST_SHOWN
from jaxpanel.results.record import MISSING

# With fewer units, a group's own moments are far from normal, and the divisor N biases them.
SMALL_GROUP = 30


class Survey(NamedTuple):
    """The patterns, and each group's unweighted means; zero for a column that it lacks."""

    census: Census
    means: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """The numbers of units in the groups."""
        return np.bincount(self.census.group, self.census.counts).astype(int)


def survey(wide: Wide, groups: Groups) -> Survey:
    """In two passes over the units."""
    blocks, size = groups.beside(wide), len(wide.labels)
    (keys,) = blocks.total(lambda block: Distinct(np.unique(pattern_keys(*block))))

    def sums(block: tuple[np.ndarray, np.ndarray]) -> tuple[Any, ...]:
        rows, own = block[0], (block[1] == np.arange(groups.n_groups)[:, None]) * 1.0
        counts = np.bincount(np.searchsorted(keys, pattern_keys(*block)), minlength=len(keys))
        return counts, own @ np.nan_to_num(rows), own @ ~np.isnan(rows)

    counts, totals, present = blocks.total(sums)
    if (empty := ~present.any(axis=1)).any():
        raise DataError(f"No unit{groups.place(empty.argmax())} has a value. Leave that group out.")
    return Survey(Census(keys, counts, size), totals / np.maximum(present, 1))


def check_pairs(found: Survey, wide: Wide, groups: Groups) -> None:
    """For the unrestricted covariance of each group's columns."""
    for number, (counts, size) in enumerate(
        zip(found.census.pair_counts, found.sizes, strict=True)
    ):
        own, place = np.flatnonzero(np.diag(counts)), groups.place(number)
        if size <= len(own):
            raise DataError(
                f"{size} units{place} are too few for the covariance of {len(own)} columns. "
                'Merge small groups, or use missing="fiml".'
            )
        if (fewest := (counts := counts[np.ix_(own, own)]).min()) < FEWEST_IN_PAIR:
            one, other = (wide.labels[own[at]] for at in np.argwhere(counts == fewest)[0])
            raise DataError(
                f"Only {fewest:.0f} units{place} have both {one} and {other}, so their covariance "
                f"cannot be estimated. {IF_APART}"
            )


def coverage_warnings(
    sizes: np.ndarray, counts: np.ndarray, groups: Groups, missing: str
) -> list[JaxpanelWarning]:
    """Warn of small groups, and of the pairwise `counts` that are too small to use."""
    alerts: list[JaxpanelWarning] = []
    if (small := sizes < SMALL_GROUP).any() and groups.n_groups > 1:
        text = (
            f"{small.sum()} of the {groups.n_groups} groups have fewer than {SMALL_GROUP} units, "
            f"the smallest {sizes.min()}{groups.place(sizes.argmin())}. Their own means bias the "
            "variances downward, and the standard errors do not show that. Merge small groups."
        )
        alerts.append(DataWarning(text, use=Use.IF_STABLE))
    thin = np.count_nonzero(np.tril((counts > 0) & (counts < FEWEST_IN_PAIR)))
    if missing == "pairwise" and thin:
        text = (
            f"{thin} covariances are left out: fewer than {FEWEST_IN_PAIR} units have both columns."
        )
        alerts.append(DataWarning(text, use=Use.ALL))
    return alerts


def describe(found: Survey, sizes: np.ndarray, groups: Groups, missing: str) -> dict[str, str]:
    """Lines for the summary."""
    details, census = {}, found.census
    if groups.labels is not None:
        named = (f"{at} = {label} ({sizes[at]} units)" for at, label in enumerate(groups.labels))
        details["Groups"] = f"by {groups.labels.name}: {listing(named, MOST_SHOWN)}"
    if not census.complete:
        counts = census.pair_counts
        columns = counts.diagonal(axis1=1, axis2=2)
        share = 1 - columns.sum() / ((columns > 0).sum(axis=1) @ found.sizes)
        details[MISSING] = f"{missing}, {share:.1%} of values in {len(census.keys)} patterns"
    return details
