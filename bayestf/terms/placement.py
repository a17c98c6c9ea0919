"""`Placement`: a term in a model, with a prior that is scaled to its signal. Every engine places its terms so."""

from collections.abc import Callable

import numpy as np

from bayestf.core.arrays import Array, Index, Named, Pullback, Tensor
from bayestf.core.graph_options import variable_name
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.roughness import CurveBasis
from bayestf.terms.base import Chosen, Term
from bayestf.terms.penalties import TermPrior
from bayestf.terms.random_curves import VARIATIONS, RandomCurve


class Placement:
    """The term's coefficients are ``basis.flat·γ + basis.penalized·b``, where b ~ N(0, K) and `prior` gives K.

    Only the engine knows what counts as signal. Its `signal_power(dense)` is the matrix P for which b gives the
    response the variance tr(PK), or only P's diagonal unless `dense`. `smoothing` is λ, if the user fixed it.
    """

    def __init__(
        self, term: Term, basis: CurveBasis, signal_power: Callable[[bool], Array], smoothing: float | None = None
    ) -> None:
        self.term, self.name, self.basis = term, term.name, basis
        penalty = term.penalty(basis) if basis.penalized.size else None
        self.prior = TermPrior(term.name, penalty, signal_power(penalty.dense), smoothing) if penalty else None

    def departures(self, level: Index, levels: tuple[str, ...], scale: float, chosen: Chosen) -> RandomCurve | None:
        """The random departures that the term's `vary` asks for, where each of its rows has one of these levels."""
        kind = VARIATIONS.get(self.term.vary or "")
        return kind(self.term, level, levels, scale, chosen) if kind else None

    def penalized_root(self, z: Array, noise: float) -> tuple[Array, Pullback]:
        """A root R of the covariance of ``basis.penalized·b``, and the map from a gradient in RR' to one in z."""
        shapes = self.basis.penalized
        if self.prior is None:
            return shapes[:, :0], lambda grad: np.zeros(0)
        cov, through_cov = self.prior.covariance(z, noise)

        def pullback(grad: Array) -> Array:
            half = grad @ shapes
            return through_cov(shapes.T @ half if cov.ndim == 2 else (shapes * half).sum(axis=0))[0]

        return prior_cov.loaded(shapes, prior_cov.root(cov)), pullback

    def penalized_graph(self, named: Named, noise: Tensor) -> Tensor:
        """``basis.penalized·b`` in PyMC, non-centred: it declares b's standard normal scores as ``NAME_scores``."""
        import pymc as pm
        import pytensor.tensor as pt

        if self.prior is None:
            return 0.0
        cov = self.prior.graph(named, noise)
        scores = pm.Normal(f"{variable_name(self.name)}_scores", shape=self.basis.penalized.shape[1])
        along = pt.dot(pt.linalg.cholesky(cov), scores) if cov.ndim == 2 else pt.sqrt(cov) * scores
        return pt.dot(self.basis.penalized, along)
