"""A state-space model and its results in words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayestf.core.errors import count, listing
from bayestf.core.records import is_explicit
from bayestf.core.version import __version__
from bayestf.data.drivers.kinds import step_word
from bayestf.engines.statespace.inference import tables
from bayestf.engines.statespace.inference.fitted import StateFitted
from bayestf.engines.statespace.model.linear import Linear
from bayestf.engines.statespace.model.statespace import StateSpace
from bayestf.inference.uncertainty import SampledUncertainty
from bayestf.io.columns import label
from bayestf.reporting.evidence import Evidence
from bayestf.reporting.findings import Finding
from bayestf.reporting.words import account_lines, as_text, sample_line, table_text


def _matrix_words(matrix: Linear) -> str:
    fixed, size = matrix.fixed, f"{matrix.fixed.shape[1]} × {matrix.fixed.shape[2]}"
    varies = ", varying in time" if len(fixed) > 1 else ""
    if matrix.labels:
        return f"{size}{varies}, with {count(len(matrix.labels), 'parameter')}: {listing(matrix.labels, 5)}"
    identity = fixed.shape[1] == fixed.shape[2] and (fixed == np.eye(fixed.shape[1])).all()
    return "zero" if not fixed.any() else "identity" if identity else f"{size}, fixed{varies}"


def _equations(model: StateSpace) -> str:
    c = " + C·c[t]" if model.data.c.names else ""
    d = " + D·d[t]" if model.data.d.names else ""
    c += "".join(f" + Σ ψ·{name}" for name in (model.forcing.terms if model.forcing else ()))
    return f"x[t] = B·x[t-1] + U{c} + w[t], w ~ N(0, Q); y[t] = Z·x[t] + A{d} + v[t], v ~ N(0, R)"


def _sizes(model: StateSpace) -> str:
    data, (first, last) = model.data, map(label, model.data.axis.index()[[0, -1]])
    return (
        f"{len(data.names)} series ({listing(data.names)}) in {count(data.axis.size, 'step')} of "
        f"{data.axis.step_words} ({first} to {last}); "
        f"{data.y.size - model.observed:,} of {data.y.size:,} values are missing"
    )


def _priors(model: StateSpace) -> list[str]:
    return [f"{name} ~ {hyper.prior}" for name, hyper in model.space.hypers.items()]


def _drivers(model: StateSpace) -> list[str]:
    found = []
    for name, term in model.forcing.terms.items() if model.forcing else ():
        labels, varying = term.curve.labels, f"; {term.variation.describe()}" if term.variation else ""
        found.append(
            f"{name}, less its mean: {count(len(labels), step_word(term.driver))}, {labels[0]} to {labels[-1]}; "
            f"{term.words}{varying.replace('series', 'state')}"
        )
    return found


def describe(model: StateSpace) -> list[tuple[str, str]]:
    data = model.data
    lines = [("Model", _equations(model)), ("Data", _sizes(model))]
    lines += [("", f"{key}: {listing(part.names)}") for key, part in (("c", data.c), ("d", data.d)) if part.names]
    lines += [("Driver", words) for words in _drivers(model)]
    when = "at the first step" if model.tinitx else "one step before the first"
    lines.append(("States", f"{listing(model.states)}; {'diffuse' if model.diffuse else 'N(x0, V0)'} {when}"))
    if (start := model.assembly.diffuse) and start.waits.any():
        late = [state for state, wait in zip(model.states, start.waits, strict=True) if wait]
        lines.append(("", f"Not estimated until a series first sees it: {listing(late)}"))
    shown = [
        key for key, own in model.matrices.items() if own.fixed.size and not (model.diffuse and key in ("x0", "V0"))
    ]
    lines += [(key, _matrix_words(model.matrices[key])) for key in shown]
    lines.append(("Priors", f"for sample(): {listing(_priors(model), 12)}" if model.names else "none: all is fixed"))
    return lines + account_lines(data.account)


def method_line(fitted: StateFitted) -> str:
    posterior = fitted.posterior
    if fitted.sample is not None:
        return sample_line(fitted.sample, fitted.band_name())
    if posterior.draws is not None:
        return f"Averaged over the curves' shapes, in {len(posterior.draws):,} draws from short chains"
    if not fitted.is_estimated:
        return f"At given parameters: log-likelihood {posterior.loglik:.4f}"
    how = "Maximum likelihood with priors" if fitted.model.priors else "Maximum likelihood"
    starts = f"{posterior.optima[0, 1]:.0f} of {count(int(posterior.optima[:, 1].sum()), 'start')}"
    parameters = count(len(posterior.hyper), "parameter")
    return f"{how}, reached from {starts}: log-likelihood {posterior.loglik:.4f}, {parameters}"


def summary(
    fitted: StateFitted, criteria: str, totals: Sequence[pd.DataFrame], warnings: Sequence[Finding], level: float
) -> str:
    parts = [as_text([*describe(fitted.model), ("Method", method_line(fitted) + criteria)])]
    parts += [table_text(tables.params_table(fitted, level))] if fitted.model.names else []
    parts += [f"Summed effect on a step:\n{table_text(total)}" for total in totals]
    if fitted.sample is None and len(optima := fitted.posterior.optima[1:, 0]):
        parts.append(f"Other optima, by log-likelihood: {listing(f'{value:.4f}' for value in optima)}")
    return "\n\n".join(parts + [finding.message for finding in warnings])


def findings(fitted: StateFitted) -> dict[str, list[str]]:
    """How each of the first states changed, and which drifts and covariates stand out."""
    model, found = fitted.model, {}
    times, paths, firsts = model.data.axis.index(), fitted.state_draws(), model.unknown_states().sum(axis=0)
    change = SampledUncertainty(paths[:, -1] - paths[:, firsts, np.arange(len(firsts))]).band(0.95)
    for name, first, estimate, se, lower, upper in zip(model.states[:6], firsts, *change, strict=False):
        verb = "rose" if lower > 0 else "fell" if upper < 0 else "shows no clear change"
        found[name] = [
            f"The state {name} {verb} from {label(times[first])} to {label(times[-1])}.",
            f"The change is {estimate:+.3g} (95% interval {lower:+.3g} to {upper:+.3g}).",
        ]
        if lower * upper > 0:
            found[name] = Evidence(0.0).and_estimate(estimate, se).stated(f"the state {name} changed", found[name])
    table = tables.params_table(fitted, 0.95).filter(regex=r"^[UCD]\.", axis=0)
    if len(clear := table[(table["lower"] > 0) | (table["upper"] < 0)]):
        shown = (f"{name} = {row.estimate:.3g} ({row.lower:.3g} to {row.upper:.3g})" for name, row in clear.iterrows())
        found[" effects"] = ["Some drifts or effects differ from zero.", f"With 95% intervals: {listing(shown)}."]
    return found


def methods(fitted: StateFitted) -> str:
    model, sample = fitted.model, fitted.sample
    kind = "a dynamic factor analysis" if fitted.dfa else "a multivariate autoregressive state-space model"
    matrices = "; ".join(
        f"{key} {_matrix_words(own).partition(':')[0]}" for key, own in model.matrices.items() if own.fixed.size
    )
    text = [
        f"We modelled {_sizes(model).replace('; ', ', in which ')}, by {kind} (Holmes, Ward and Scheuerell) with "
        f"{count(len(model.states), 'state')}, in bayestf {__version__}: {_equations(model)}.",
        f"The matrices were: {matrices}.",
        *(f"The states were driven by {words}." for words in _drivers(model)),
        *model.data.account,
    ]
    if is_explicit(fitted.sample):
        text.append(
            f"Parameters (priors: {'; '.join(_priors(model))}) and states were sampled ({method_line(fitted)})."
        )
    elif fitted.is_posterior:
        text.append(
            f"Parameters (priors: {'; '.join(_priors(model))}) were sampled with the states integrated out by the "
            f"Kalman filter, and the states were then drawn by simulation smoothing ({method_line(fitted)})."
        )
    else:
        text.append(f"The likelihood came from the Kalman filter. {method_line(fitted.point_fit())}.")
        if sample is not None:
            text.append(f"{method_line(fitted)}.")
    return " ".join([*text, f"Intervals are at 95%. {fitted.allows_for(True)}"])
