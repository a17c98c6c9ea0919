"""One driver's curve in the state equation, with its parameters and its prior.

It acts on the driver less its mean, so that U is the drift in average weather. The curve's unpenalized shapes are
parameters, as the entries of C are. Its penalized part is normal, and is integrated out.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array, Pullback
from bayestf.core.errors import BayestfError
from bayestf.core.hyper import Hyper
from bayestf.core.priors import Normal
from bayestf.data.drivers.kinds import AnyDriver
from bayestf.numerics.linalg import cholesky
from bayestf.terms.base import Regressors
from bayestf.terms.forms import curve_of
from bayestf.terms.placement import Placement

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
