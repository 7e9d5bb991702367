"""Ben-Moshe's criterion in plain NumPy, for regressors that are all mismeasured."""

from itertools import combinations

import numpy as np
from scipy.optimize import least_squares


class Criterion:
    """Equation 11 for `rows` (the regressors, then the outcome), on three Gauss-Legendre nodes."""

    def __init__(self, rows: np.ndarray, bandwidth: float, standardised: bool = True) -> None:
        self.centred = rows - rows.mean(axis=0)
        self.one, self.other = np.array(list(combinations(range(rows.shape[1]), 2))).T
        self.products = self.centred[:, self.one] * self.centred[:, self.other]
        self.terms = np.hstack([np.ones((len(rows), 1)), self.centred, self.products]).T / len(rows)
        nodes, weights = (part[3:] for part in np.polynomial.legendre.leggauss(6))
        self.nodes, deviations = bandwidth * nodes, rows.std(axis=0)
        shares = np.where(self.other == rows.shape[1] - 1, 1.0, 0.5)
        shares *= (
            (deviations[self.one] * deviations[self.other]) ** -2 if standardised else bandwidth
        )
        self.root = np.sqrt(2 * np.outer(shares, weights))
        self.covariances = self.products.mean(axis=0)[:, None]

    def residuals(self, beta: np.ndarray) -> np.ndarray:
        """The weighted real and imaginary parts."""
        angles = np.outer(self.centred @ np.append(beta, -1.0), self.nodes)
        means = self.terms @ np.cos(angles) + 1j * (self.terms @ np.sin(angles))
        first, second = np.split(means[1:] / means[0], [self.centred.shape[1]])
        gaps = self.root * (second - first[self.one] * first[self.other] - self.covariances)
        return np.concatenate([gaps.real.ravel(), gaps.imag.ravel()])

    def minimise(self, starts: np.ndarray, tolerance: float = 1e-8) -> tuple[np.ndarray, float]:
        """The lowest optimum from `starts`, and its value."""
        stops = dict.fromkeys(["ftol", "xtol", "gtol"], tolerance)
        best = min(
            (least_squares(self.residuals, s, **stops) for s in starts), key=lambda r: r.cost
        )
        return best.x, 2 * best.cost
