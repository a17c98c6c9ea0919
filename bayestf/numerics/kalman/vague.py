"""A start whose variance is huge or infinite, by de Jong's augmented filter.

The plain filter would subtract huge covariances from one another. Here the start is x0 + Lδ plus noise of a modest
variance. The filter carries L's columns beside the mean, and δ is then integrated out as a regression's coefficients.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayestf.core.arrays import Array
from bayestf.numerics.linalg import LOG_2PI, inverse_root

_VAGUE = 1e3
"""From this multiple of the modest variance, a part of V0 goes into δ."""
_UNKNOWN = 1e-12
"""A precision of δ under this is none. The data can give it one at most."""


@dataclass(frozen=True)
class VagueStart:
    columns: Array
    """L"""
    precisions: Array
    """Of δ's prior. Zeros for a diffuse start."""
    rest: Array
    """The part of V0 that the filter keeps."""
    log_constant: float
    is_diffuse: bool = False

    @classmethod
    def none(cls, cov: Array) -> "VagueStart":
        return cls(np.zeros((len(cov), 0)), np.zeros(0), cov, 0.0)

    def followed_by(self, count: int) -> "VagueStart":
        """δ goes on with so many standard normal coefficients, whose columns the filter carries too."""
        return replace(self, precisions=np.append(self.precisions, np.ones(count)))

    @classmethod
    def of(cls, cov: Array, loads: Array, y: Array, *, diffuse: bool) -> "VagueStart | None":
        """None where the plain filter will do. Any modest variance gives the same answers, but for rounding."""
        if not (diffuse or cov.any()):
            return None
        modest = _least_variance(y) / max(np.abs(loads).max() ** 2, 1e-100)
        if diffuse:
            size = len(cov)
            return cls(
                np.sqrt(modest) * np.eye(size),
                np.zeros(size),
                modest * np.eye(size),
                size / 2 * (LOG_2PI + np.log(modest)),
                is_diffuse=True,
            )
        if cov.diagonal().max() < _VAGUE * modest:
            return None
        values, vectors = np.linalg.eigh(cov)
        vague = values > 2 * modest
        precisions = modest / (values[vague] - modest)
        rest = (vectors * np.where(vague, modest, np.maximum(values, 0))) @ vectors.T
        return cls(np.sqrt(modest) * vectors[:, vague], precisions, rest, 0.5 * np.log(precisions).sum())

    def given_all(self, gram: Array) -> tuple[Array, float]:
        """The matrix that turns the filter's columns into the mean at δ's estimate, followed by a root of what δ's
        uncertainty adds. And what δ adds to the log-likelihood at that estimate.
        """
        root, logdet = inverse_root(gram[1:, 1:] + np.diag(self.precisions))
        estimate = -root.T @ (root @ gram[1:, 0])
        turn = np.eye(len(gram))
        turn[1:] = np.column_stack([estimate, root.T])
        return turn, self.log_constant - 0.5 * (logdet + self.precisions @ estimate**2)

    def given_the_past(self, surprises: Array, inverses: Array) -> Array:
        """The same matrix before any step, and then after each: (steps + 1, columns, columns)."""
        grams = np.cumsum(np.pad(_grams(surprises, inverses), ((1, 0), (0, 0), (0, 0))), axis=0)
        values, vectors = np.linalg.eigh(grams[:, 1:, 1:] + np.diag(self.precisions))
        roots = vectors / np.sqrt(np.maximum(values, _UNKNOWN))[:, None]
        turns = np.tile(np.eye(grams.shape[1]), (len(grams), 1, 1))
        turns[:, 1:, 1:], turns[:, 1:, :1] = roots, -roots @ (roots.mT @ grams[:, 1:, :1])
        return turns

    def is_determined(self, surprises: Array, inverses: Array) -> bool:
        gram = total_gram(surprises, inverses)[1:, 1:] + np.diag(self.precisions)
        sd = np.sqrt(gram.diagonal() + 1e-300)
        return bool(np.linalg.eigvalsh(gram / sd / sd[:, None])[0] > 1e-11)

    def still_unknown(self, variances: Array) -> Array:
        """Which of these variances are infinite, since no data have yet reached that part of a diffuse start."""
        return (variances > 1e-4 * self.columns.max(initial=0) ** 2 / _UNKNOWN) & self.is_diffuse


def total_gram(surprises: Array, inverses: Array) -> Array:
    """Σ v'F⁻¹v of the filter's columns."""
    width = surprises.shape[2]
    return surprises.reshape(-1, width).T @ (inverses @ surprises).reshape(-1, width)


def _grams(surprises: Array, inverses: Array) -> Array:
    return surprises.mT @ inverses @ surprises


def _least_variance(y: Array) -> float:
    """Of the steps between observations, in the steadiest series."""
    steps = (np.diff(column[~np.isnan(column)]) for column in y.T)
    return min((float(own @ own) / len(own) for own in steps if own.any()), default=1.0)
