"""`Regression`: the parts of y = Wα + Σ Xψ + Σ Zu + e, put together. Its subclasses have the likelihoods."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayestf.core.arrays import Array, Named, Tensor
from bayestf.core.errors import BayestfError, suggestion
from bayestf.core.hyper import total_size
from bayestf.engines.regression.covariances.centred import Natural
from bayestf.engines.regression.covariances.error_model import ErrorModel, rows_apart
from bayestf.engines.regression.covariances.spatial import SpatialErrors
from bayestf.engines.regression.covariances.structures import Independent
from bayestf.engines.regression.data.panel import Panel
from bayestf.engines.regression.model.columns import Columns, PlacedTerm, WhitenedCurve, has_level
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.parameters import Parameters, State
from bayestf.engines.regression.model.settings import Settings, Units
from bayestf.inference.optimise import KnownCurvature, Surrogate
from bayestf.io.columns import same_partition
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.linalg import blas_threads
from bayestf.numerics.solvers.base import ErrorValues, Layout
from bayestf.numerics.spatial.kriging import ExactKriging, LocalKriging
from bayestf.responses.base import ResponseDistribution
from bayestf.terms.base import NonlinearCurve, ParametricCurve
from bayestf.terms.design import Design
from bayestf.terms.effects import FormulaEffects, RandomTerm, require_apart_from_noise, require_room_for
from bayestf.terms.loadings import Loadings
from bayestf.terms.random_curves import Multiplicative, RandomCurve
from bayestf.terms.sampled import SampledColumns, SampledCurve, sampled_graph


class Regression(ABC):
    """A panel with its priors and error structure. `clusters` overrides the unit of resampling.

    It follows `core.protocol.Collapsed`. Its defaults are those of the identity link.
    """

    distribution: ResponseDistribution | None = None
    """None where the errors are normal and no link is needed."""
    departures: Mapping[str, Array] | None = None
    """As `given_curves` got them: (series, positions) for each driver that has loadings."""

    def __init__(self, panel: Panel, settings: Settings, clusters: Units | None = None) -> None:
        self.panel, self.settings, self._clusters = panel, settings, clusters
        self.columns = Columns(self._linear_panel(), settings)
        self.reduction, self.curves = self.columns.reduction, self.columns.curves
        layout = panel.layout if settings.errors_by_period else rows_apart(panel.design.series, panel.shape[1])
        self.errors = self._error_model(layout)
        self.spatial = self.errors if isinstance(self.errors, SpatialErrors) else None
        self.layout = self.errors.layout
        """That of the errors. `columns` has the panel's own."""

        self.effects, self.notes = _formula_effects(panel, self.errors, self.scale)
        series = panel.design.series, panel.series_labels
        departures = (curve.departures(*series, self.scale, settings.chosen) for curve in self.curves)
        self.variations = {own.driver: own for own in departures if own}
        self.loadings = {term.name: Loadings(term, *series) for term in panel.design.terms if term.vary == "loading"}
        self.random_terms: list[RandomTerm] = [*self.variations.values(), *self.effects]
        self.groupings = {term.name: term.grouping for term in self.random_terms}
        self.nonlinear_terms = {curve: part for curve in self.curves if (part := self._nonlinear(curve))}
        self.parameters = Parameters(
            self.columns,
            self.errors,
            self.nonlinear_terms,
            self.random_terms,
            self.distribution.hypers_for(panel.y, self.columns.spread) if self.distribution else [],
            settings.priors,
            centred=settings.centred and self.distribution is None,
        )
        self.space = self.parameters.space

    def _nonlinear(self, curve: PlacedTerm) -> NonlinearCurve | None:
        if isinstance(self.variations.get(curve.name), Multiplicative):
            noise = self.settings.chosen.get(f"{curve.name}_noise", self.columns.spread**2)
            return WhitenedCurve(curve, self.columns, noise)
        return curve.term.parametric(self.columns.spread)

    def _linear_panel(self) -> Panel:
        """With the response on the scale of the linear predictor."""
        return self.panel

    @abstractmethod
    def _error_model(self, layout: Layout) -> ErrorModel: ...

    @property
    def scale(self) -> float:
        """To which the priors of standard deviations refer."""
        return self.columns.spread

    @abstractmethod
    def log_marginal(self, z: Array) -> tuple[float, Array]:
        """What NUTS samples, apart from the priors; and its gradient."""

    @abstractmethod
    def log_restricted(self, z: Array) -> tuple[float, Array]:
        """The restricted log-likelihood, and its gradient."""

    @abstractmethod
    def log_profile(self, z: Array) -> tuple[float, Array]:
        """The log-likelihood with unpenalized coefficients at their best values, and its gradient."""

    @abstractmethod
    def likelihood(self, criterion: str) -> Callable[[Array], tuple[float, Array]]:
        """What ``"reml"`` or ``"ml"`` maximises, apart from the priors."""

    @abstractmethod
    def starts(self) -> list[Array]: ...

    def outset(self) -> tuple[list[Array], Surrogate | None]:
        """The starts, and any cheap stand-in for the likelihood that can improve on them."""
        return self.starts(), None

    def expected_curvature(self) -> KnownCurvature | None:
        """Of the likelihood in some entries of z, where there are too many to measure it in."""
        return None

    def remembering(self) -> Self:
        """The same model, for the length of one fit: it may keep what it works out."""
        return self

    @abstractmethod
    def given(self, z: Array) -> Conditional:
        """The posterior of the coefficients and random effects, with any nonlinear terms as z has them."""

    @abstractmethod
    def around(self, z: Array, state: State | None = None) -> Conditional:
        """As `given`, but nonlinear terms are uncertain too, to first order. `state` takes the place of z's own."""

    @abstractmethod
    def latent_near(self, z: Array, fit: Conditional, *, effects: bool) -> Array:
        """The latent estimate and any `effects` at a z close to the fit's: to first order, and up to a constant."""

    @abstractmethod
    def gram_near(self, z: Array, errors: ErrorValues, fit: Conditional) -> Array:
        """D'V⁻¹D at a z close to the fit's, whose error values these are."""

    def mean_of(self, linear: Array, design: Design | None = None, variance: Array | float = 0.0) -> Array:
        """The mean response for a linear predictor that has this variance, of the fitted rows or of others."""
        return linear

    def with_response(self, y: Array) -> Self:
        return self.changed(replace(self.panel, y=y))

    @abstractmethod
    def simulate(
        self, z: Array, linear: Array, rng: np.random.Generator, *, new_effects: bool
    ) -> tuple[Array, dict[str, Array]]:
        """A new response around a linear predictor, with new errors; and the random effects, if they are new too."""

    @abstractmethod
    def kriging(self, points: Array, steps: Array, fit: Any) -> ExactKriging | LocalKriging:
        """From the errors of a fit."""

    def validate(self) -> None:
        """Refuse settings that do not suit the data. Folds and resamples are not held to this."""
        self.errors.require_identified(self.panel, self.columns.shared_flat)
        for variation in self.varying.values():
            variation.require_identified()
        _ = self.sampled  # it refuses a driver that only repeats the formula
        is_white = self.settings.errors == "independent" and not (self.errors.serial or self.layout.replicates)
        for term in self.effects:
            require_room_for(term, self.reduction.data[:, : self.reduction.n_flat])
            if is_white and not (self.spatial or self.distribution):
                require_apart_from_noise(term)
        for name in self.settings.priors:
            if name not in self.prior_names:
                advice = suggestion(str(name).partition("[")[0], self.prior_names)
                raise BayestfError(f"The model has no {name!r} to put a prior on. {advice}")

    @property
    def _has_one_field(self) -> bool:
        return self.spatial is not None and self.spatial.route == "dense"

    @property
    def work(self) -> int:
        """The entries of its largest matrix."""
        return max(self.reduction.data.size, len(self.panel.y) ** 2 if self._has_one_field else 0)

    def threads(self) -> AbstractContextManager[object]:
        """As many of BLAS as suit its matrices."""
        return blas_threads(self.work, "scipy" if self._has_one_field else "numpy")

    @property
    def prior_names(self) -> list[str]:
        """Of all that `priors=` can reach."""
        design, hidden = self.panel.design, self.whitened_names
        bases = {curve.name: curve.basis for curve in self.curves}
        levels = [f"{name}_level" for name, curve in design.drivers.items() if has_level(curve, bases[name])]
        return [name for name in (*self.space.hypers, *design.fixed_names, *levels) if name not in hidden]

    def changed(self, panel: Panel | None = None, **settings: Any) -> Self:
        """The same model of other data, or with other settings."""
        clusters = self._clusters if panel is None else None
        return type(self)(panel or self.panel, replace(self.settings, **settings), clusters)

    def clustered(self, clusters: Units) -> Self:
        return type(self)(self.panel, self.settings, clusters)

    def for_sampling(self) -> Self:
        """The same posterior, in the coordinates that suit NUTS and the evidence's integral."""
        return self.changed(natural=True) if self.space.joint else self

    def usual_hyper(self, hyper: Array) -> Array:
        """Draws (..., size) from `for_sampling`, in the coordinates of the model that it came from."""
        if not isinstance(structure := self.errors.structure, Natural):
            return hyper
        draws, size = hyper.reshape(-1, self.space.size), structure.space.size
        return np.hstack([structure.usual(draws[:, :size]), draws[:, size:]]).reshape(hyper.shape)

    def without(self, *names: str) -> Self:
        """The same model of the same rows, less these terms and any parts that need them."""
        design = self.panel.design
        gone = [term.name for term in design.needing(names)]
        return self.changed(self.panel.with_terms(term for term in design.terms if term.name not in gone))

    def baseline(self) -> "Regression":
        """What skill is measured against: the model without drivers or, if it has none, its intercepts alone."""
        if drivers := self.panel.design.drivers:
            return self.without(*drivers)
        design, kept = self.panel.design, slice(self.panel.intercepts)
        design = replace(
            design, fixed=design.fixed[:, kept], fixed_names=design.fixed_names[kept], terms=(), effects=()
        )
        return type(self)(
            replace(self.panel, design=design), Settings("independent", apart=True, family=self.settings.family)
        )

    def with_variation(self, name: str, vary: str | None) -> Self:
        """The same model of the same rows, in which one term varies otherwise between the series."""
        return self.changed(self.panel.with_term(replace(self.panel.design.term(name), vary=vary)))

    @property
    def varying(self) -> dict[str, RandomCurve | Loadings]:
        """The terms of which each series has its own coefficients."""
        return {**self.variations, **self.loadings}

    @property
    def grouped_terms(self) -> list[RandomTerm | Loadings]:
        """All that differs between the levels of a group."""
        return [*self.random_terms, *self.loadings.values()]

    @property
    def grouping_matrices(self) -> dict[str, Any]:
        """The sparse Z of each of those, for the fitted rows."""
        return {term.name: term.grouping.matrix for term in self.grouped_terms}

    @property
    def n_effects(self) -> int:
        """The random effects of all terms and levels."""
        return sum(grouping.size for grouping in self.groupings.values())

    @property
    def has_random_periods(self) -> bool:
        """Whether the levels of some random term are the periods."""
        return any(same_partition(grouping.level, self.panel.period) for grouping in self.groupings.values())

    @property
    def sampled_terms(self) -> list[SampledCurve]:
        return [term for term in self.panel.design.terms if isinstance(term, SampledCurve)]

    @cached_property
    def sampled(self) -> dict[str, SampledColumns]:
        """The curves that cannot be integrated out. The likelihoods take them as `given_curves` has them."""
        return {term.name: SampledColumns.of(term, self.columns.signal_root) for term in self.sampled_terms}

    def given_curves(
        self, curves: Mapping[str, Array], departures: Mapping[str, Array], offset: Array | float = 0.0
    ) -> Self:
        """With the sampled curves held at these values. `departures` has those of the series that have loadings.

        `offset` is any other known part of each row's predictor.
        """
        other, design = copy.copy(self), self.panel.design
        signal = offset + np.sum([design.term(name).columns @ curve for name, curve in curves.items()], axis=0)
        for name, own in departures.items():
            signal += self.loadings[name].grouping.spread(own)[:, 0]
        other.columns, other.parameters = self.columns.with_offset(signal, curves), copy.copy(self.parameters)
        other.parameters.columns, other.reduction = other.columns, other.columns.reduction
        other.departures = departures
        other._follow_columns()
        return other

    def given_loadings(
        self, curves: Mapping[str, Array], loadings: Mapping[str, Array], offset: Array | float = 0.0
    ) -> Self:
        """As `given_curves`, for one value of each series' loading."""
        departures = {name: np.outer(own - 1, curves[name]) for name, own in loadings.items()}
        return self.given_curves(curves, departures, offset)

    @property
    def integrates_every_term(self) -> bool:
        """Whether all coefficients are integrated out, so that z holds only variances and their like."""
        return not (self.sampled_terms or self.nonlinear_terms)

    def explicit_curves(self, named: Named, noise: Tensor) -> dict[str, Tensor]:
        """In PyMC, the curves that have no normal prior. `noise` is what signal-to-noise ratios refer to."""
        curves = {name: sampled_graph(name, own.prior, noise) for name, own in self.sampled.items()}
        return curves | {curve.name: own.graph(named) for curve, own in self.parametric.items()}

    def not_integrated(self, latent: Array) -> dict[str, Array]:
        """The curves that are not integrated out, from a latent vector; and any departures that it was given."""
        names = [*(curve.name for curve in self.nonlinear_terms), *self.sampled]
        curves = {name: latent[self.panel.design.slices[name]] for name in names}
        return curves | {self.loadings[name].name: own for name, own in (self.departures or {}).items()}

    @property
    def given_values(self) -> dict[str, Array]:
        """Of the sampled curves."""
        return {name: self.columns.prior_mean[self.panel.design.slices[name]] for name in self.sampled}

    @abstractmethod
    def _follow_columns(self) -> None:
        """Renew what was worked out from the columns' response."""

    @property
    def has_twin(self) -> bool:
        """Whether another model must stand in for it wherever a likelihood is to be maximised."""
        return bool(self.sampled_terms)

    def twin(self) -> Self:
        """The same model, with a smooth curve in the place of each sampled one."""
        if not self.has_twin:
            return self
        terms = (term.twin() for term in self.panel.design.terms)
        return type(self)(self.panel.with_terms(terms), self.settings, self._clusters)

    def require_integrable(self, what: str, value: str = "") -> None:
        """Refuse an option or call that one of its terms rules out."""
        for term in self.panel.design.terms:
            term.require_integrable(what, value)

    @property
    def shrinks(self) -> bool:
        """Whether the refinements for short panels apply. Without them the method is the papers' own."""
        return any(curve.term.shrinks for curve in self.curves)

    @property
    def samples_in_seconds(self) -> bool:
        return False

    @property
    def averages_over_effects(self) -> bool:
        """Whether latent effects pass through a link, so that the mean response is not that at their best values."""
        return False

    @property
    def spent_on_weights(self) -> float:
        """The share of the periods' degrees of freedom that REML sets aside for estimating the series' weights."""
        return 0.0

    @property
    def has_one_variance(self) -> bool:
        """Whether all rows are independent and normal, with the same variance."""
        is_white = type(self.errors.structure) is Independent and self.errors.size == 1
        return is_white and not (self.random_terms or self.spatial or self.distribution)

    @property
    def is_least_squares(self) -> bool:
        return self.has_one_variance and not self.reduction.loadings.shape[1] and not self.settings.priors

    @property
    def free_parameters(self) -> int:
        """The hyperparameters that an information criterion counts."""
        uncounted = sum(total_size(part.hypers) for part in self.whitened.values())
        uncounted += sum(total_size(term.hypers) - term.parameters for term in self.random_terms)
        return self.space.size - uncounted

    @cached_property
    def units(self) -> Units:
        """The groups of rows that are resampled and held out whole."""
        if self.spatial and len(self.panel.steps) == 1:
            return self._clusters or Units.of_sites(self.spatial.places.site)
        if self.settings.apart and len(self.panel.steps) == len(self.panel.y):
            return self._clusters or Units(self.panel.period, self.panel.period_labels, "row")
        if self.panel.has_period_effects and not self.spatial:
            return self._clusters or Units.of_cells(self.panel)
        return self._clusters or Units.of_periods(self.panel, blocks=self.errors.serial)

    @property
    def parametric(self) -> dict[PlacedTerm, ParametricCurve]:
        return {curve: part for curve, part in self.nonlinear_terms.items() if isinstance(part, ParametricCurve)}

    @property
    def whitened(self) -> dict[PlacedTerm, WhitenedCurve]:
        return {curve: part for curve, part in self.nonlinear_terms.items() if isinstance(part, WhitenedCurve)}

    @property
    def whitened_names(self) -> list[str]:
        """Of their hyperparameters, which users never see."""
        return [part.hypers[0].name for part in self.whitened.values()]

    def state(self, z: Array) -> State:
        return self.parameters.state(z)[0]

    def z_at_coefficients(self, z: Array, coefficients: Array) -> Array:
        """z, with its whitened curves at these working coefficients."""
        moved, (restore, shift) = z.copy(), self.reduction.restoration
        for curve, part in self.whitened.items():
            scales = part.scales(prior_cov.diagonal(self.state(z).prior)[curve.columns])[0]
            moved[self.parameters.own(part)] = (restore @ coefficients + shift)[curve.places] / scales
        return moved


def _formula_effects(panel: Panel, errors: ErrorModel, scale: float) -> tuple[list[FormulaEffects], list[str]]:
    """The terms, and a note for each one that is left out because the errors have it already."""
    terms: list[FormulaEffects] = []
    notes = []
    for block in panel.design.effects:
        # With weights, an effect of each row has a variance that the noise does not.
        if block.names == ("Intercept",) and errors.row_sd is None and (repeated := errors.repeats(block.level)):
            notes.append(f"{block.term} adds nothing to the model, and is left out: {repeated}.")
            continue
        earlier = [term for term in terms if term.group == block.group]
        if twice := {label for term in earlier for label in term.labels} & set(block.names):
            raise BayestfError(
                f"{twice.pop()!r} varies by {block.group} in two terms. Write (1 + x | {block.group}), or (1 + x || "
                f"{block.group}) for effects without correlation."
            )
        name = f"{block.group}_effect_{len(earlier) + 1}" if earlier else f"{block.group}_effect"
        terms.append(FormulaEffects(block, name, scale))
    return terms, notes
