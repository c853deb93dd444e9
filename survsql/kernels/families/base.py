"""What a family supplies, and the weighted sums that several of them share.

Arrays have a column for each row of data: `z` is P by n, and `weights` is K by n for K fits.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from survsql.kernels.distributions import Floats
from survsql.kernels.products import inner

# An overflow in a row of weight 0 would turn the sums to NaN.
_LARGEST_EXPONENT = 300
# Up to here a short series gives exp to 13 digits, several times as fast as NumPy does.
_SMALL_SHIFT = 0.1


class Cases(NamedTuple):
    z: Floats  # orthonormal columns; the first is constant if the formula has an intercept
    y: Any
    offset: Floats
    weights: Floats


# Adds up a function of some cases over all the rows, under the full-sample weight.
Total = Callable[[Callable[[Cases], Floats]], Floats]


class Family(ABC):
    """A likelihood with Q parameters. Fit k is at `centre + shifts[k]`, or with no shifts all are at `centre`."""

    linear = False  # one Newton step from anywhere is exact
    is_large = False  # the work is worth compiling a loop for

    def __init__(self, columns: int, means: Floats) -> None:
        """`means` has the outcome's weighted mean, or for a category each level's share."""
        self.columns, self.means = columns, means

    @property
    def size(self) -> int:
        return len(self.to_coefficients(np.eye(self.columns)))

    @property
    def scale(self) -> float:
        """About how much information one unit of weight gives."""
        return 1.0

    def to_coefficients(self, matrix: Floats) -> Floats:
        """What turns parameters into the reported coefficients, from what does so for the columns."""
        return matrix

    def start(self, total: Total) -> Floats:
        return np.zeros(self.size)

    @abstractmethod
    def sums(self, cases: Cases, centre: Floats, shifts: Floats | None) -> Floats:
        """For each fit, the score and then the upper triangle of the information. See `unpack`."""

    @abstractmethod
    def scores(self, cases: Cases, point: Floats) -> Floats:
        """Q by n: each row's score, for a weight of 1."""

    def bread(self, total: Total, point: Floats) -> Floats | None:
        """The sums whose information goes into a sandwich, if they are not `sums`."""
        return None

    def predictions(self, cases: Cases, centre: Floats, shifts: Floats | None) -> list[Floats]:
        """Each row's mean outcome in each fit, or for a category its chance of each level."""
        raise NotImplementedError

    def gradients(self, cases: Cases, point: Floats) -> list[Floats]:
        """For each prediction, K by Q: the gradient of its total under each weight."""
        raise NotImplementedError


def unpack(sums: Floats, size: int) -> tuple[Floats, Floats]:
    """K by Q scores and K by Q by Q information matrices."""
    return sums[:, :size], symmetric(sums[:, size:], size)


def pack(score: Floats, information: Floats) -> Floats:
    return np.hstack([score, information[:, *np.triu_indices(score.shape[1])]])


def symmetric(triangles: Floats, size: int) -> Floats:
    rows, columns = np.triu_indices(size)
    matrices = np.empty((len(triangles), size, size))
    matrices[:, rows, columns] = matrices[:, columns, rows] = triangles
    return matrices


def newton_sums(z: Floats, residual: Floats, curvature: Floats, weights: Floats) -> Floats:
    """`Family.sums` for one linear predictor, from the likelihood's first and negated second derivative in it.

    The two have a row for each fit, which is overwritten, or are the same for all.
    """
    if residual.ndim > 1:
        residual *= weights
        curvature *= weights
        return np.hstack([inner(residual, z), products(z, curvature)])
    if _few(z, weights):
        return np.hstack([inner(weights * residual, z), products(z, weights * curvature)])
    return inner(weights, _pairs(z * curvature, z, z * residual))


def products(z: Floats, weights: Floats) -> Floats:
    """The upper triangle of the columns' cross-products, under each weight."""
    if _few(z, weights):
        upper = ~np.tri(len(z), k=-1, dtype=bool)
        return np.array([inner(z * own, z)[upper] for own in weights])
    return inner(weights, _pairs(z, z, z[:0]))


def exp(eta: Floats, shifts: Floats | None) -> Floats:
    """Of `eta` plus each row of `shifts`."""
    if shifts is None:
        return np.exp(np.minimum(eta, _LARGEST_EXPONENT))
    reach = max(shifts.max(), -shifts.min())
    if not reach <= _SMALL_SHIFT:
        return exp(eta + shifts, None)
    degree = next(k for k in range(1, 12) if reach ** (k + 1) / math.factorial(k + 1) < 1e-13)
    series = shifts / math.factorial(degree)
    for power in range(degree - 1, 0, -1):
        series += 1 / math.factorial(power)
        series *= shifts
    series += 1
    series *= exp(eta, None)
    return series


def _few(z: Floats, weights: Floats) -> bool:
    """Whether weighting the columns once for each fit is less work than multiplying out every pair of them."""
    return 2 * len(weights) <= len(z)


def _pairs(left: Floats, right: Floats, first: Floats) -> Floats:
    """The rows of `first`, and then the product of each pair of rows."""
    size, start = len(left), len(first)
    pairs = np.empty((start + size * (size + 1) // 2, left.shape[1]))
    pairs[:start] = first
    for index in range(size):
        np.multiply(left[index], right[index:], out=pairs[start : start + size - index])
        start += size - index
    return pairs
