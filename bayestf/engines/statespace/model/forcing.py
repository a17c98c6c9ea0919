"""All the drivers of a state-space model, as the filter's `Inputs`.

Their values are the drivers' parameters, followed by any curves that are sampled. Without those, the `held` ones count.

It acts on the driver less its mean, so that U is the drift in average weather. The curve's unpenalized shapes are
parameters, as the entries of C are. Its penalized part is normal, and is integrated out.
"""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array, Pullback, Tensor
from bayestf.core.errors import BayestfError
from bayestf.core.hyper import Hyper, HyperSpace
from bayestf.core.priors import Normal, Prior
from bayestf.data.drivers.kinds import AnyDriver
from bayestf.inference.curve_sampler import CurveLikelihood
from bayestf.numerics.kalman.filter import Inputs, Kalman
from bayestf.numerics.linalg import cholesky
from bayestf.terms.base import Regressors
from bayestf.terms.forms import curve_of
from bayestf.terms.placement import Placement
from bayestf.terms.sampled import SampledCurve, sampled_graph

_WIDE = 2.5
"""The prior of a level lets it move a state by so many of its typical steps."""


class Spread(NamedTuple):
    """A normal part of a curve."""

    root: Array
    """(positions, scores)"""
    pullback: Pullback
    """From a gradient in its covariance to that in its own entries of the term's z."""
    own: slice


class DrivenTerm(Placement):
    """`windows` are (steps, states, positions), and `step` is a state's typical change."""

    def __init__(
        self,
        driver: AnyDriver,
        windows: Array,
        states: tuple[str, ...],
        step: float,
        chosen: Mapping[str, int],
        twin: bool,
    ) -> None:
        rows = windows.reshape(-1, windows.shape[2])
        curve = curve_of(driver, Regressors(rows, np.arange(len(rows)), np.ones(len(rows))))
        self.curve = curve.twin() if twin else curve
        self.driver, self.size, self.centre = driver, len(curve.labels), rows.mean(axis=0)
        self.noise = step**2 / 4
        """What signal-to-noise ratios refer to. Q would not do, since it may be zero."""
        self.signal_root = (rows - self.centre) / np.sqrt(len(rows))
        """A curve ψ gives the states' changes the variance ‖signal_root·ψ‖²."""
        if np.abs(windows - windows[0]).max() <= 1e-12 * np.abs(rows).max():
            raise self.curve.unidentified()

        basis, self.words = self.curve.basis(chosen), self.curve.describe(chosen)
        self.penalized, seen = basis.penalized, self.signal_root @ basis.penalized
        super().__init__(self.curve, basis, lambda dense: seen.T @ seen if dense else (seen**2).sum(axis=0))
        self.shapes = basis.flat * np.sqrt(self.size) * np.sign(basis.flat[-1] + 1e-300)
        if basis.flat.size:
            self.shapes[:, 0] = basis.level
        self.hypers = self._unpenalized(np.linalg.norm(self.signal_root @ self.shapes, axis=0), step)
        self.hypers += self.prior.hypers if self.prior else []
        self._first_varying = len(self.hypers)
        if driver.vary and len(states) < 2:
            raise BayestfError(f"vary= gives each state its own curve of {self.name!r}, and there is one state.")
        self.variation = self.departures(np.tile(np.arange(len(states)), len(windows)), states, step, {})
        if self.variation:
            self.variation.require_identified()
            self.hypers += self.variation.hypers

    def _unpenalized(self, spreads: Array, step: float) -> list[Hyper]:
        if (spreads <= self.curve.rounding).any():
            raise self.curve.unidentified()
        names = [f"{self.name}_shape[{k}]" if k else f"{self.name}_level" for k in range(len(spreads))]
        return [
            Hyper(name, Normal(0, _WIDE * unit), (-1e12, 1e12), unit=unit)
            for name, unit in zip(names, step / spreads, strict=True)
        ]

    @property
    def n_flat(self) -> int:
        return self.shapes.shape[1]

    def start(self, rng: np.random.Generator | None) -> Array:
        """Its z: a plain guess, or with `rng` a random one."""

        def guess(hyper: Hyper) -> float:
            if hyper.support:
                return sum(hyper.support) / 2 if rng is None else rng.uniform(*hyper.support)
            usual = np.log(0.5 * np.sqrt(self.noise)) if hyper.name.endswith("_vary_sd") else 0.0
            return usual + (0.0 if rng is None else rng.normal())

        return np.array([0.0] * self.n_flat + [guess(hyper) for hyper in self.hypers[self.n_flat :]])

    def common(self, z: Array) -> Spread:
        """The penalized part of the curve that all states share."""
        own = slice(self.n_flat, self._first_varying)
        return Spread(*self.penalized_root(z[own], self.noise), own)

    def departure(self, z: Array) -> Spread:
        """Of one state's curve from the common one."""
        assert self.variation is not None
        own = slice(self._first_varying, None)
        cov, through = self.variation.covariance(z[own], None)
        # A smooth Γ is singular to rounding.
        return Spread(cholesky(cov + 1e-13 * cov.trace() * np.eye(self.size)), lambda grad: through(grad)[0], own)


class _Block(NamedTuple):
    """Some of the filter's columns: a term's windows in all states or in one, cut to their rank."""

    term: DrivenTerm
    state: int | None
    places: slice
    loadings: Array
    """From a curve to the columns' coefficients."""


class Forcing:
    """`windows` has each driver's, (steps, states, positions)."""

    def __init__(self, terms: Sequence[DrivenTerm], windows: Mapping[str, Array], priors: Mapping[str, Prior]) -> None:
        self.terms = {term.name: term for term in terms}
        self.space = HyperSpace(hyper.overridden(priors) for term in terms for hyper in term.hypers)
        edges = np.cumsum([0, *(len(term.hypers) for term in terms)])
        self.slices = {term.name: slice(edges[i], edges[i + 1]) for i, term in enumerate(terms)}
        self.sampled = {
            term.name: term.curve.prior(term.signal_root) for term in terms if isinstance(term.curve, SampledCurve)
        }
        self.held = {name: np.zeros(self.terms[name].size) for name in self.sampled}
        self.is_flat = np.array([i < term.n_flat for term in terms for i in range(len(term.hypers))], bool)
        """Which parameters the likelihood is quadratic in."""
        self._see(windows)

    def _see(self, windows: Mapping[str, Array]) -> None:
        self.windows, self.blocks, columns, first = windows, list[_Block](), [], 0
        for name, term in self.terms.items():
            centred = windows[name] - term.centre
            steps, states, _ = centred.shape
            for state in (None, *(range(states) if term.variation else ())):
                own = centred if state is None else centred * (np.arange(states) == state)[:, None]
                left, singular, right = np.linalg.svd(own.reshape(steps * states, -1), full_matrices=False)
                rank = int((singular > 1e-11 * singular[0]).sum())
                self.blocks.append(
                    _Block(term, state, slice(first, first + rank), singular[:rank, None] * right[:rank])
                )
                columns.append(left[:, :rank].reshape(steps, states, rank))
                first += rank
        self.columns = np.concatenate(columns, axis=2)

    def with_windows(self, windows: Mapping[str, Array]) -> "Forcing":
        """The same curves and priors, for other weather or more steps."""
        other = copy.copy(self)
        other._see(windows)
        return other

    def with_curves(self, curves: Mapping[str, Array]) -> "Forcing":
        other = copy.copy(self)
        other.held = dict(curves)
        return other

    @property
    def curve_shapes(self) -> dict[str, tuple[int, ...]]:
        """Of what a draw holds: each curve, and after it any of the states' own."""
        states, found = self.columns.shape[1], dict[str, tuple[int, ...]]()
        for name, term in self.terms.items():
            found |= {name: (term.size,)} | ({term.variation.name: (states, term.size)} if term.variation else {})
        return found

    def curves_of_states(self, name: str, drawn: Mapping[str, Array]) -> Array:
        """In a draw by name: (states or one, positions)."""
        variation = self.terms[name].variation
        return drawn[variation.name] if variation else drawn[name][None]

    def entering(self, windows: Mapping[str, Array], drawn: Mapping[str, Array]) -> Array:
        """What some drivers' windows add to each state at each step, in a draw by name."""
        centred = {name: own - self.terms[name].centre for name, own in windows.items()}
        return np.sum([(own * self.curves_of_states(name, drawn)).sum(axis=2) for name, own in centred.items()], axis=0)

    def at(self, values: Array) -> "CurvePriors":
        return CurvePriors(self, values)

    def mean_graph(self, name: str, parameters: Tensor) -> Tensor:
        """In PyMC, a curve less its normal parts, for the drivers' `parameters`."""
        import pytensor.tensor as pt

        term = self.terms[name]
        if name in self.sampled:
            return sampled_graph(name, self.sampled[name], term.noise)
        return pt.dot(term.shapes, parameters[self.slices[name]][: term.n_flat])

    def curve_likelihood(self, kalman: Kalman) -> CurveLikelihood:
        """What the data say about the sampled curves, from a filter at the `held` ones."""
        blocks = [block for block in self.blocks if block.term.name in self.sampled and block.state is None]
        own, (slope, information) = np.r_[tuple(block.places for block in blocks)], kalman.input_information()
        information, held = (
            information[np.ix_(own, own)],
            [block.loadings @ self.held[block.term.name] for block in blocks],
        )
        loadings = {block.term.name: block.loadings for block in blocks}
        return CurveLikelihood.of(information, slope[own] + information @ np.concatenate(held), loadings)


class _Part(NamedTuple):
    block: _Block
    spread: Spread
    turn: Array
    """Orthonormal columns, from the filter's scores to the part's own. It may have more than the filter can see."""
    scores: slice


class CurvePriors:
    """The drivers' curves at some values: their prior means, and their normal parts."""

    def __init__(self, forcing: Forcing, values: Array) -> None:
        self._forcing, self._hypers = forcing, list(forcing.space.hypers.values())
        self._natural, tail = values[: len(self._hypers)], values[len(self._hypers) :]
        z = np.array([hyper.working(value) for hyper, value in zip(self._hypers, self._natural, strict=True)])
        self.means = {n: t.shapes @ self._natural[forcing.slices[n]][: t.n_flat] for n, t in forcing.terms.items()}
        for name, held in forcing.held.items():
            self.means[name], tail = (tail[: len(held)], tail[len(held) :]) if tail.size else (held, tail)

        departures = {n: t.departure(z[forcing.slices[n]]) for n, t in forcing.terms.items() if t.variation}
        self._parts, self._roots, first = list[_Part](), list[Array](), 0
        for block in forcing.blocks:
            name = block.term.name
            spread = block.term.common(z[forcing.slices[name]]) if block.state is None else departures[name]
            root = block.loadings @ spread.root
            turn = np.linalg.qr(root.T).Q if root.shape[1] > len(root) else np.eye(root.shape[1])
            self._parts.append(_Part(block, spread, turn, slice(first, first := first + turn.shape[1])))
            self._roots.append(root @ turn)

    @cached_property
    def inputs(self) -> Inputs:
        size = self._forcing.columns.shape[2]
        mean, root = np.zeros(size), np.zeros((size, self._parts[-1].scores.stop))
        for (block, _, _, scores), own in zip(self._parts, self._roots, strict=True):
            root[block.places, scores] = own
            if block.state is None:
                mean[block.places] = block.loadings @ self.means[block.term.name]
        return Inputs(self._forcing.columns, mean, root)

    def gradient(self, kalman: Kalman) -> Array:
        """Of the log-likelihood, in the drivers' parameters."""
        (slope, information), gradient = kalman.input_information(), np.zeros(len(self._hypers))
        for (term, state, places, loadings), spread, _, _ in self._parts:
            own, grad_curve = self._forcing.slices[term.name], slope[places] @ loadings
            grad_cov = np.outer(grad_curve, grad_curve) - loadings.T @ information[places, places] @ loadings
            gradient[own][spread.own] += spread.pullback(0.5 * grad_cov)
            if state is None:
                gradient[own][: term.n_flat] = grad_curve @ term.shapes
        slopes = [hyper.slope(value) for hyper, value in zip(self._hypers, self._natural, strict=True)]
        return gradient / np.where(self._forcing.is_flat, 1, slopes)

    def posterior(self, kalman: Kalman, name: str, state: int | None) -> tuple[Array, Array]:
        """The mean and the covariance of the common curve, or of a state's own."""
        (centre, spread), mean = kalman.input_scores(), self.means[name]
        root, unseen = np.zeros((len(mean), spread.shape[1])), np.zeros((len(mean),) * 2)
        for part in (own for own in self._parts if own.block.term.name == name and own.block.state in (None, state)):
            seen = part.spread.root @ part.turn
            mean, root = mean + seen @ centre[part.scores], root + seen @ spread[part.scores]
            unseen += part.spread.root @ part.spread.root.T - seen @ seen.T
        return mean, root @ root.T + unseen

    def curves(self, scores: Array, rng: np.random.Generator | None) -> Array:
        """At these scores of the filter, as in `curve_shapes`. What the filter cannot see is drawn, given `rng`."""
        found = []
        for block, spread, turn, own in self._parts:
            free = np.zeros(len(turn)) if rng is None else rng.standard_normal(len(turn))
            step = spread.root @ (free + turn @ (scores[own] - free @ turn))
            if block.state is None:
                common = self.means[block.term.name] + step
            found.append(common if block.state is None else common + step)
        return np.concatenate(found)
