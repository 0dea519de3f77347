"""A normal or Student law that is fitted to draws and their gradients."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.special

_DEGREES_OF_FREEDOM = (100.0, 30.0, 10.0, 4.0)
# Fewer draws than this say less than the warm-up's whitening does.
_FEWEST_DRAWS = 40
# The share of the draws that choose among the fits to the others.
_JUDGING_SHARE = 0.25
# A log ratio of target to law with this variance costs a bridge a tenth of its draws.
_HARMLESS_VARIANCE = 0.4
# Above this dimension, factorising full matrices would take longer than the run.
_LARGEST_DENSE = 2500
# How much of their estimated size the entries off the diagonal keep.
_SHRINKAGES = (1.0, 0.7, 0.35)


@dataclasses.dataclass(frozen=True)
class Student:
    """The law of centre + root⁻ᵀ·t, where t is a spherical Student vector.

    Attributes:
        centre: A vector.
        root: The lower Cholesky factor of the precision, or only its diagonal.
        degrees: Of freedom. With infinitely many the law is normal.
    """

    centre: np.ndarray
    root: np.ndarray
    degrees: float = math.inf

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        standard = generator.standard_normal((count, len(self.centre)))
        if self.degrees < math.inf:
            standard /= np.sqrt(generator.chisquare(self.degrees, (count, 1)) / self.degrees)
        if self.root.ndim == 1:
            return self.centre + standard / self.root
        return self.centre + scipy.linalg.solve_triangular(self.root, standard.T, "T", True).T

    def logdensity(self, points: np.ndarray) -> np.ndarray:
        apart, dimension = points - self.centre, len(self.centre)
        is_diagonal = self.root.ndim == 1
        standard = apart * self.root if is_diagonal else apart @ self.root
        squares = np.einsum("nd,nd->n", standard, standard)
        log_det = np.log(self.root if is_diagonal else np.diag(self.root)).sum()
        if self.degrees == math.inf:
            return log_det - (dimension * math.log(2 * math.pi) + squares) / 2
        power = (self.degrees + dimension) / 2
        constant = scipy.special.gammaln(power) - scipy.special.gammaln(self.degrees / 2)
        constant -= dimension / 2 * math.log(self.degrees * math.pi)
        return log_det + constant - power * np.log1p(squares / self.degrees)


def fit_student(points: np.ndarray, logdensities: np.ndarray, gradients: np.ndarray) -> Student:
    """The best of several fits to roughly whitened draws, as judged by the last of the draws."""
    count, dimension = points.shape
    best = Student(np.zeros(dimension), np.ones(dimension))
    if count < _FEWEST_DRAWS:
        return dataclasses.replace(best, degrees=_DEGREES_OF_FREEDOM[-1])
    cut = count - int(_JUDGING_SHARE * count)

    def merit(law: Student) -> float:
        return float(np.nan_to_num(law.logdensity(points[cut:]).mean(), nan=-np.inf))

    with np.errstate(all="ignore"):
        best = max([best, *_diagonal_fits(points[:cut], gradients[:cut])], key=merit)
        misfit = np.var(logdensities[cut:] - best.logdensity(points[cut:]))
        if not misfit < _HARMLESS_VARIANCE and 1 < dimension <= min(_LARGEST_DENSE, cut // 2):
            best = max([best, *_dense_fits(points[:cut], gradients[:cut])], key=merit)
        tailed = [
            # The first has the normal's variance, and the second its scale.
            Student(best.centre, best.root * stretch, degrees)
            for degrees in _DEGREES_OF_FREEDOM
            for stretch in (math.sqrt(degrees / (degrees - 2)), 1.0)
        ]
        return max([best, *tailed], key=merit)


# Each kind of fit comes from the moments, and from the regression of the gradient on the point.
# The regression has no sampling error on a normal target, but is wrong where a density has an edge.


def _diagonal_fits(points: np.ndarray, gradients: np.ndarray) -> Iterator[Student]:
    mean, variances = points.mean(axis=0), points.var(axis=0)
    yield Student(mean, variances**-0.5)
    precisions = -np.mean((points - mean) * gradients, axis=0) / variances
    yield Student(mean + gradients.mean(axis=0) / precisions, precisions**0.5)


def _dense_fits(points: np.ndarray, gradients: np.ndarray) -> Iterator[Student]:
    mean = points.mean(axis=0)
    apart = points - mean
    try:
        inverse = scipy.linalg.inv(apart.T @ apart / len(points))
    except ValueError:
        return
    regressed = -inverse @ (apart.T @ gradients / len(points))
    for precision, pull in ((inverse, None), ((regressed + regressed.T) / 2, gradients.mean(0))):
        for share in _SHRINKAGES:
            shrunk = share * precision + (1 - share) * np.diag(np.diag(precision))
            try:
                root = scipy.linalg.cholesky(shrunk, lower=True)
            except ValueError:
                continue
            shift = 0 if pull is None else scipy.linalg.cho_solve((root, True), pull)
            yield Student(mean + shift, root)
