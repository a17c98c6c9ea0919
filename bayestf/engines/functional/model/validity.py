"""Refusing a functional regression that its data cannot inform."""

import numpy as np

from bayestf.core.curves import Observed
from bayestf.core.errors import BayestfError, count, suggestion
from bayestf.core.hyper import require_kind
from bayestf.engines.functional.data.subjects import Cohort
from bayestf.engines.functional.model.basis import most_components
from bayestf.engines.functional.model.functional import Functional, FunctionalOptions, members_of
from bayestf.numerics.identifiability import hidden_change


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
