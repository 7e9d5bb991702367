"""The rank condition, reported by parameter name."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxpanel.core.inference.rank import Rank
from jaxpanel.errors import listing


@dataclass(frozen=True)
class Identification:
    """Whether parameters are locally identified.

    Attributes
    ----------
    rank, n_params
        The Jacobian's rank, and the rank that identification needs.
    singular_values
        Of the Jacobian with rows and columns scaled to one size, from the largest down.
    combinations
        One dict for each missing rank. Moving the named parameters in these proportions changes
        nothing, to first order.
    """

    rank: int
    n_params: int
    singular_values: tuple[float, ...]
    combinations: tuple[dict[str, float], ...]

    @property
    def identified(self) -> bool:
        """Whether the rank is full."""
        return self.rank == self.n_params

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The parameters that take part in any combination."""
        return tuple(dict.fromkeys(name for each in self.combinations for name in each))

    def __str__(self) -> str:
        if self.identified:
            return f"All {self.n_params} parameters are locally identified."
        moves = [
            listing((f"{name} by {share:.3g}" for name, share in each.items()), 8)
            for each in self.combinations[:4]
        ]
        return (
            f"The rank is {self.rank} for {self.n_params} parameters. Not identified: "
            f"{listing(self.unidentified, 12)}. Nothing changes on moving {'; or '.join(moves)}."
        )


def describe_rank(rank: Rank, names: Sequence[str], flat: np.ndarray) -> Identification:
    """Name the `flat` directions, which are the rank's own in the user's parameters."""
    combinations = tuple(
        {
            names[int(i)]: float(direction[i] / direction[direction != 0][0])
            for i in np.flatnonzero(direction)
        }
        for direction in flat.T
    )
    values = tuple(rank.singular_values.tolist())
    return Identification(rank.rank, rank.rank + len(combinations), values, combinations)
