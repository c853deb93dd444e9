"""Generalized linear models: one linear predictor gives each row's mean."""

from abc import abstractmethod
from contextlib import suppress

import numpy as np
from scipy import special

from survsql.errors import Declined
from survsql.kernels.distributions import Floats
from survsql.kernels.families.base import Cases, Family, Total, exp, newton_sums, products, unpack
from survsql.kernels.products import applied, inner

# Past this the normal tail is too small for a DOUBLE.
_FARTHEST = 37


class Glm(Family):
    @staticmethod
    @abstractmethod
    def response(eta: Floats, shifts: Floats | None) -> tuple[Floats, Floats]:
        """The mean, and its derivative, at the linear predictor `eta` plus each row of `shifts`."""

    def derivatives(self, y: Floats, eta: Floats, shifts: Floats | None) -> tuple[Floats, Floats]:
        """The likelihood's first, and its negated second. These are a canonical link's."""
        mean, slope = self.response(eta, shifts)
        return np.subtract(y, mean, out=mean), slope

    def sums(self, cases: Cases, centre: Floats, shifts: Floats | None) -> Floats:
        return newton_sums(cases.z, *self.derivatives(cases.y, *_predictor(cases, centre, shifts)), cases.weights)

    def scores(self, cases: Cases, point: Floats) -> Floats:
        return cases.z * self.derivatives(cases.y, *_predictor(cases, point, None))[0]

    def predictions(self, cases: Cases, centre: Floats, shifts: Floats | None) -> list[Floats]:
        return [self.response(*_predictor(cases, centre, shifts))[0]]

    def gradients(self, cases: Cases, point: Floats) -> list[Floats]:
        return [inner(cases.weights, cases.z * self.response(*_predictor(cases, point, None))[1])]


class Gaussian(Glm):
    linear = True

    @staticmethod
    def response(eta: Floats, shifts: Floats | None) -> tuple[Floats, Floats]:
        mean = eta if shifts is None else eta + shifts
        return mean, np.ones_like(mean)


class _Exponential(Glm):
    """The mean is a simple function of exp(eta)."""

    def sums(self, cases: Cases, centre: Floats, shifts: Floats | None) -> Floats:
        if self.is_large and shifts is not None:
            with suppress(Declined):
                from survsql.kernels.families.nearby import weighted_derivatives

                eta = _predictor(cases, centre, None)[0]
                residual, curvature = weighted_derivatives(cases, eta, shifts, isinstance(self, Logistic))
                return np.hstack([inner(residual, cases.z), products(cases.z, curvature)])
        return super().sums(cases, centre, shifts)


class Poisson(_Exponential):
    @property
    def scale(self) -> float:
        return float(self.means[0])

    @staticmethod
    def response(eta: Floats, shifts: Floats | None) -> tuple[Floats, Floats]:
        mean = exp(eta, shifts)
        return mean, mean.copy()

    def start(self, total: Total) -> Floats:
        """One step, from means that lie halfway between each outcome and the mean of them all."""

        def sums(cases: Cases) -> Floats:
            mean = (cases.y + self.means[0]) / 2
            return _starting_sums(cases, mean, slope=mean, eta=np.log(mean))

        return _step(total(sums), self.size)


class Logistic(_Exponential):
    @staticmethod
    def response(eta: Floats, shifts: Floats | None) -> tuple[Floats, Floats]:
        mean = exp(eta, shifts)
        slope = mean + 1
        np.reciprocal(slope, out=slope)
        mean *= slope
        slope *= mean
        return mean, slope

    def start(self, total: Total) -> Floats:
        """One step, from means that lie halfway between each outcome and a half."""

        def sums(cases: Cases) -> Floats:
            mean = (cases.y + 0.5) / 2
            return _starting_sums(cases, mean, slope=mean * (1 - mean), eta=np.log(mean / (1 - mean)))

        return _step(total(sums), self.size)


class Probit(Glm):
    @staticmethod
    def response(eta: Floats, shifts: Floats | None) -> tuple[Floats, Floats]:
        eta = eta if shifts is None else eta + shifts
        return special.ndtr(eta), _density(eta)

    def derivatives(self, y: Floats, eta: Floats, shifts: Floats | None) -> tuple[Floats, Floats]:
        eta = np.clip(eta if shifts is None else eta + shifts, -_FARTHEST, _FARTHEST)
        if ((y == 0) | (y == 1)).all():  # half the work
            residual = _pull(eta, 2 * y - 1)
            return residual, residual * (residual + eta)
        up, down = _pull(eta, 1.0), _pull(eta, -1.0)
        return y * up + (1 - y) * down, y * up * (up + eta) + (1 - y) * down * (down + eta)

    def start(self, total: Total) -> Floats:
        """One step, from the logistic model's means."""

        def sums(cases: Cases) -> Floats:
            mean = (cases.y + 0.5) / 2
            eta = special.ndtri(mean)
            return _starting_sums(cases, mean, slope=_density(eta), eta=eta)

        return _step(total(sums), self.size)

    def bread(self, total: Total, point: Floats) -> Floats:
        """The expected information, as in R's svyglm."""

        def sums(cases: Cases) -> Floats:
            eta = np.clip(_predictor(cases, point, None)[0], -_FARTHEST, _FARTHEST)
            return newton_sums(cases.z, np.zeros_like(eta), -_pull(eta, 1.0) * _pull(eta, -1.0), cases.weights)

        return total(sums)


def _predictor(cases: Cases, centre: Floats, shifts: Floats | None) -> tuple[Floats, Floats | None]:
    return applied(centre[None], cases.z)[0] + cases.offset, None if shifts is None else applied(shifts, cases.z)


def _starting_sums(cases: Cases, mean: Floats, slope: Floats, eta: Floats) -> Floats:
    return newton_sums(cases.z, slope * (eta - cases.offset) + cases.y - mean, slope, np.abs(cases.weights))


def _step(sums: Floats, size: int) -> Floats:
    score, information = unpack(sums, size)
    return np.linalg.solve(information[0], score[0])


def _density(eta: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * eta * eta) / np.sqrt(2 * np.pi))


def _pull(eta: Floats, sign: Floats | float) -> Floats:
    """The derivative of log Phi(sign * eta)."""
    return np.asarray(sign * np.sqrt(2 / np.pi) / special.erfcx(eta * (-sign / np.sqrt(2))))
