"""The weighted derivatives of a logistic or Poisson model at many fits near one another, in one compiled loop.

NumPy takes twenty passes over an array of fits by rows for this, which is most of the time of a large model.
"""

import math

import numpy as np

from survsql.errors import Declined
from survsql.kernels.distributions import Floats
from survsql.kernels.families.base import Cases, exp
from survsql.kernels.jit import LANES, Array, Code, Number, kernel, padded

# Up to this shift of the linear predictor, a series of this degree gives exp to 13 digits.
_FARTHEST, _DEGREE = 0.5, 12


def weighted_derivatives(cases: Cases, eta: Floats, shifts: Floats, is_logistic: bool) -> tuple[Floats, Floats]:
    """As `Glm.derivatives` times the weights, where the parameters of each fit are moved by a row of `shifts`."""
    (fits, size), rows = shifts.shape, len(eta)
    if not (shifts**2).sum(1).max() * (cases.z**2).sum(0).max() <= _FARTHEST**2:
        raise Declined
    moves, (residual, curvature) = np.zeros((size, padded(fits))), np.empty((2, rows, padded(fits)))
    moves[:, :fits], curvature[:, :fits], curvature[:, fits:] = shifts.T, cases.weights.T, 0
    z, y = (np.ascontiguousarray(own, float) for own in (cases.z, cases.y))
    _derive(z, y, exp(eta, None), moves, residual, curvature, rows, size, padded(fits), int(is_logistic))
    return residual.T[:fits], curvature.T[:fits]


@kernel
def _derive(
    code: Code,
    z: Array,
    y: Array,
    centres: Array,  # exp(eta)
    moves: Array,
    residual: Array,
    curvature: Array,  # holds the weights at first
    rows: Number,
    size: Number,
    width: Number,
    is_logistic: Number,
) -> None:
    for i in code.range(rows):
        own, weights = residual + i * width, curvature + i * width
        for j in code.range(width, LANES):
            own[j] = z[i].spread() * moves.vector(j)
        for p in code.range(size - 1):
            value = z[(p + 1) * rows + i].spread()
            for j in code.range(width, LANES):
                own[j] = own.vector(j) + value * moves.vector((p + 1) * width + j)
        for j in code.range(width, LANES):
            shift, weight = own.vector(j), weights.vector(j)
            series = shift * (1 / math.factorial(_DEGREE))
            for power in range(_DEGREE - 1, 0, -1):
                series = (series + 1 / math.factorial(power)) * shift
            mean = (series + 1.0) * centres[i].spread()
            share = (is_logistic > 0).choose((mean + 1.0).reciprocal(), 1.0)
            own[j] = (y[i].spread() - mean * share) * weight
            weights[j] = mean * share * share * weight
