"""A functional regression with its data. Groups share the basis, and nothing else."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.core.curves import Observed
from bayestf.core.errors import BayestfError, count, suggestion
from bayestf.core.graph_options import variable_name
from bayestf.core.hyper import HyperSpace, require_kind
from bayestf.core.priors import Prior
from bayestf.data.formula.splines import make_spline
from bayestf.engines.functional.data.subjects import Cohort
from bayestf.engines.functional.model.basis import (
    Basis,
    Slope,
    eigen_slope,
    find_basis,
    most_components,
    own_slope,
    smoothed,
)
from bayestf.engines.functional.model.joint import JointModel, Settled
from bayestf.engines.functional.model.stages import LOG_SCALES, LeastSquares, Stages, choose_functions
from bayestf.numerics.curves.scores import JointData, JointValues
from bayestf.numerics.identifiability import hidden_change

MOST_COMPONENTS, USUAL_COMPONENTS, MOST_RESPONSE_COMPONENTS = 30, 10, 6


@dataclass(frozen=True, eq=False)
class FunctionalOptions:
    name: str
    terms: Sequence[str]
    groups: Sequence[str]
    components: int | None = None
    constant: bool = False
    basis: int | Array | None = None
    """So many splines, or positions followed by columns of values."""
    smooth: bool = False
    response_components: int | None = None
    kin: float = 0.0
    priors: Mapping[str, Prior] = field(default_factory=dict)
    null: bool = False
    """Whether β is zero."""

    @property
    def chooses(self) -> bool:
        """Whether the data choose how many functions β has."""
        return self.components is None and self.basis is None and not (self.smooth or self.null)

    @property
    def own_functions(self) -> int:
        return self.basis.shape[1] - 1 if isinstance(self.basis, np.ndarray) else self.basis or 0


def members_of(cohort: Cohort) -> list[Index]:
    return [np.flatnonzero(cohort.group == group) for group in range(cohort.group.max() + 1)]


def _data(cohort: Cohort, basis: Basis, response: Basis, kin: float) -> list[JointData]:
    found = []
    for group, own in enumerate(map(cohort.take, members_of(cohort))):
        intercept, covariates = np.hsplit(own.design, [1])
        design = np.hstack([intercept, (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)])
        curves, responses = basis.reduce(own.curves, group), response.reduce(own.response, group)
        found.append(JointData(curves, responses, design, own.relatives, kin))
    return found


def _own_functions(basis: Basis, given: int | Array) -> Array:
    points = basis.points
    if isinstance(given, np.ndarray):
        return np.column_stack([np.interp(points, given[:, 0], column) for column in given[:, 1:].T])
    if given < 3:
        return np.vander(points - points.mean(), given, True)
    return make_spline("cr", points[:, None], given, None, centred=False)(points[:, None])


def settle(cohort: Cohort, options: FunctionalOptions) -> Settled:
    """The curves get the components that stand out from their noise. β gets the first so many that predict best, and
    the curves then keep ten, or two more than β has.
    """
    room = max((np.bincount(cohort.group).min() - len(options.terms) + 1) // 3, 1)
    least, wanted = options.components or max(options.own_functions, 1), options.response_components
    most = options.components or min(room, MOST_COMPONENTS)
    basis = find_basis(cohort.curves, cohort.group, least, most, constant=options.constant)
    response = find_basis(cohort.response, cohort.group, wanted or 1, wanted or min(room, MOST_RESPONSE_COMPONENTS))
    slope = eigen_slope(basis, ridge=options.chooses)
    groups = [Stages(data, basis, response, slope) for data in _data(cohort, basis, response, 0)]
    used = choose_functions(groups) if options.components is None else basis.size
    residual_sd = np.sqrt(np.mean([stages.fit(used).residual_cov.diagonal() for stages in groups], axis=0))
    basis = basis.first(max(used + 2, USUAL_COMPONENTS, least))
    slope = eigen_slope(basis, ridge=options.chooses)
    if options.basis is not None:
        slope = own_slope(basis, _own_functions(basis, options.basis))
    slope = smoothed(slope, basis) if options.smooth else slope
    slope = Slope(slope.functions[:, :0], np.zeros(0)) if options.null else slope
    return Settled(basis, response, slope, used if options.chooses else slope.size, residual_sd)


class Group:
    """One group's model and data."""

    def __init__(self, joint: JointModel, data: JointData, smooth: bool) -> None:
        self.joint, self.data, self.smooth = joint, data, smooth

    @cached_property
    def stages(self) -> Stages:
        return Stages(self.data, *self.joint.settled[:3])

    @cached_property
    def _curves_only(self) -> JointData:
        return JointData(self.data.curves, None, self.data.design, self.data.relatives, self.data.kin)

    def least_squares(self, stages: Stages, used: int, log_scale: float | None = None) -> tuple[LeastSquares, Array]:
        """With its z. Given a scale, or under the smooth prior, it is penalized."""
        log_scale = stages.under_prior[0] if log_scale is None and self.smooth and used else log_scale
        fit = stages.fit(used, None if log_scale is None else stages.ridge(log_scale))
        held = LOG_SCALES[-1] + 10 if log_scale is None else log_scale
        return fit, self.joint.working(stages.values(fit), fit.coefficients[stages.first :], held)

    def loglik(self, z: Array) -> tuple[float, Array]:
        values, pullback = self.joint.values(z)
        value, grad = self.data.loglik(values)
        return value, pullback(grad)

    def log_marginal(self, z: Array) -> tuple[float, Array]:
        """With the density of β given its scale."""
        (value, gradient), (prior, grad_prior) = self.loglik(z), self.joint.log_slope_prior(z)
        return value + prior, gradient + grad_prior

    def objective(self, z: Array) -> tuple[float, Array]:
        """What the fit maximises: the likelihood, with the smooth prior and any that the user gave."""
        value, gradient = self.log_marginal(z) if self.smooth else self.loglik(z)
        prior, grad_prior = self.joint.space.log_prior(z, fit_only=True)
        return value + prior, gradient + grad_prior

    def response_loglik(self, z: Array) -> Array:
        """Of each subject's response, given the curves."""
        values = self.joint.values(z)[0]
        of_curves = JointValues.of_curves(*values[:3])
        return self.data.posterior(values).loglik - self._curves_only.posterior(of_curves).loglik


class Functional:
    """It follows `core.protocol.Collapsed`. The latent vector is each group's `JointModel.latent`."""

    def __init__(self, cohort: Cohort, options: FunctionalOptions, settled: Settled) -> None:
        self.cohort, self.options, self.settled, self.members = cohort, options, settled, members_of(cohort)
        self.groups: list[Group] = []
        for members, data in zip(self.members, _data(cohort, *settled[:2], options.kin), strict=True):
            joint = JointModel(options.name, options.terms, cohort.design[members], settled, options.priors)
            self.groups.append(Group(joint, data, options.smooth))
        self.suffixes = [f"[{label}]" if len(self.groups) > 1 else "" for label in options.groups]
        self.space = HyperSpace(
            replace(hyper, name=name + suffix)
            for group, suffix in zip(self.groups, self.suffixes, strict=True)
            for name, hyper in group.joint.space.hypers.items()
        )
        self.shape = (len(self.groups), len(options.terms) + settled.slope.size, settled.response.size)
        """Of the latent vector."""

    def with_data(self, data: Sequence[JointData]) -> "Functional":
        other = copy.copy(self)
        other.groups = [Group(group.joint, new, group.smooth) for group, new in zip(self.groups, data, strict=True)]
        return other

    def each(self, z: Array) -> list[tuple[Group, Array]]:
        return list(zip(self.groups, z.reshape(len(self.groups), -1), strict=True))

    def log_marginal(self, z: Array) -> tuple[float, Array]:
        values, gradients = zip(*(group.log_marginal(own) for group, own in self.each(z)), strict=True)
        return sum(values), np.concatenate(gradients)

    def starts(self) -> list[Array]:
        size = self.settled.slope.size
        scales = [group.stages.under_prior[0] if size else 0.0 for group in self.groups]
        pairs = zip(self.groups, scales, strict=True)
        return [np.concatenate([group.least_squares(group.stages, size, scale)[1] for group, scale in pairs])]

    def latent(self, z: Array) -> Array:
        return np.ravel([group.joint.latent(own) for group, own in self.each(z)])

    def reported(self, z: Array) -> dict[str, float]:
        pairs = zip(self.each(z), self.suffixes, strict=True)
        return {k + suffix: v for (group, own), suffix in pairs for k, v in group.joint.reported(own).items()}

    def unit_loglik(self, z: Array) -> Array:
        """Of each unit's responses, given its curves."""
        each = np.concatenate([group.response_loglik(own) for group, own in self.each(z)])
        return np.bincount(self.cohort.unit[np.concatenate(self.members)], each)

    def draw_scores(self, rng: np.random.Generator, z: Array) -> dict[str, Array]:
        """Under their names in the explicit graph."""
        found: dict[str, Array] = {}
        for (group, own), suffix in zip(self.each(z), self.suffixes, strict=True):
            scores = np.hsplit(group.data.draw(group.joint.values(own)[0], rng), [self.settled.basis.size])
            found |= {variable_name(f"scores{suffix}"): scores[0], variable_name(f"response_scores{suffix}"): scores[1]}
        return found

    def given(self, z: Array) -> "_Given":
        return _Given(self, z)


@dataclass(frozen=True)
class _Given:
    """`core.protocol.Latent`. The scores stay integrated out, so nothing is left to draw."""

    model: Functional
    z: Array

    def draw(self, rng: np.random.Generator) -> Array:
        return self.model.latent(self.z)

    def draw_with_loglik(self, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.draw(rng), self.model.unit_loglik(self.z)


def require_informed(cohort: Cohort, options: FunctionalOptions, response: str | None) -> None:
    """`response` names a response curve."""
    wanted = options.components or max(options.own_functions, 1)
    if options.own_functions > wanted:
        raise BayestfError(f"basis= has {options.own_functions} functions, and needs as many components, not {wanted}.")
    _require_points(options.name, cohort.curves, wanted)
    if response is not None:
        _require_points(response, cohort.response, options.response_components or 1)
    needed = len(options.terms) + wanted + (options.response_components or 1) + 4
    for label, own in zip(options.groups, map(cohort.take, members_of(cohort)), strict=True):
        where = f" in the group {label!r}" if len(options.groups) > 1 else ""
        if len(own.design) < needed:
            raise BayestfError(
                f"Too few subjects{where}: this model needs at least {needed}, and there are {len(own.design)}. Add "
                "subjects, or use fewer components or terms."
            )
        basis, triangle = np.linalg.qr(own.design / (np.linalg.norm(own.design, axis=0) + 1e-300))
        if (repeated := np.abs(triangle.diagonal()) < 1e-9).any():
            raise BayestfError(
                f"The term {options.terms[repeated.argmax()]!r} is constant{where}, or a combination of the terms "
                "before it. Take it out."
            )
        y = own.response.values
        if response is None and np.linalg.norm(y - basis @ (y @ basis)) <= 1e-10 * np.linalg.norm(y):
            raise BayestfError(f"The response is constant{where}, or the formula's terms fit it exactly.")
    _require_names(options, scalar=response is None)


def _require_points(name: str, curves: Observed, components: int) -> None:
    if len(curves.positions) < 3 or curves.counts.max() < 2:
        raise BayestfError(
            f"Too few points: {name!r} has {count(len(curves.positions), 'position')} in all, and at most "
            f"{curves.counts.max()} in a curve. It needs 3 and 2. Otherwise make it a covariate, in bt.GAM."
        )
    if components > (most := most_components(curves)):
        raise BayestfError(
            f"Too few points: {name!r} can have at most {count(most, 'component')}, not {components}. With more, its "
            "noise could not be told apart from its variation."
        )
    typical = np.bincount(curves.place, curves.values) / np.bincount(curves.place)
    alike = curves.filled > 0.5 and np.ptp(curves.values - typical[curves.place]) <= 1e-12 * np.abs(typical).max()
    if alike or not np.ptp(curves.values):
        raise BayestfError(f"All subjects have the same curve of {name!r}, so there is nothing to learn from it.")


def _require_names(options: FunctionalOptions, *, scalar: bool) -> None:
    name = options.name
    kinds = {"sigma": "positive", f"{name}_noise": "positive", f"{name}_sd_ratio": "positive"}
    kinds[f"{name}_corr"] = "correlation matrix"
    if not options.null:
        kinds[f"{name}_scale"] = "positive"
    own = {*kinds, name, "level", "scores", "chain", "draw", "subject", "group", "component", "response_scores"}
    reserved = {"sigma", "residual", "level", "scores", "chain", "draw", "group"}
    if taken := (own & {*options.terms}) | ({name} & reserved):
        raise BayestfError(
            f"The name {(word := taken.pop())!r} is used twice in the model. Give Curves another with name=, or write "
            f"the term as I({word})."
        )
    kinds |= dict.fromkeys(options.terms[1:] if scalar else (), "coefficient")
    if not (options.chooses or options.smooth):
        kinds.pop(f"{name}_scale", None)
    for key, prior in options.priors.items():
        if key not in kinds:
            raise BayestfError(f"The model has no {key!r} to put a prior on. {suggestion(key, kinds)}")
        require_kind(key, prior, kinds[key])


def require_identified(model: Functional) -> None:
    """Wang's conditions. A subject with more points than components settles it (Corollary 2.4.4), as a rule."""
    for group in model.groups:
        for side in (group.data.curves, group.data.response)[: 2 - group.joint.scalar]:
            if side.counts.max() > side.width:
                continue
            chosen = np.unique(side.pattern, return_index=True)[1][:2000]
            designs = [side.loads[side.pattern[i], : side.counts[i]] for i in chosen]
            if hidden_change(designs, [np.eye(len(design))[None] for design in designs], None, shared=True) is not None:
                raise BayestfError(
                    f"With at most {side.counts.max()} points in a curve, at these positions, {side.width} components "
                    "and the noise cannot be told apart. Give fewer components."
                )
