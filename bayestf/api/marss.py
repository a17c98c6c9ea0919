"""`MARSS`: the multivariate autoregressive state-space model."""

import itertools
import math
import numbers
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayestf.api.marss_results import MarssDraws, MarssFit
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_flag, require_integer, suggestion, warn
from bayestf.core.priors import Prior, checked_priors
from bayestf.data.multiseries import Observations
from bayestf.inference import nuts, state_estimate
from bayestf.inference.runs import Folder, Run
from bayestf.reporting.statespace import checks, text
from bayestf.reporting.statespace.fitted import StateFitted
from bayestf.reporting.words import as_text
from bayestf.statespace.model import Posterior, StateSpace
from bayestf.statespace.specification import VARIANCES, as_cells, dfa_matrices, read_matrices
from bayestf.statespace.starts import require_identified, starting_point
from bayestf.statespace.variances import semidefinite

if TYPE_CHECKING:
    import pymc as pm


class MARSS:
    """Series that observe hidden states, with the words, defaults and parameter names of the R package MARSS.

    ``x[t] = B·x[t-1] + U + C·c[t] + w[t]`` and ``y[t] = Z·x[t] + A + D·d[t] + v[t]``, with w ~ N(0, Q) and v ~ N(0, R).

    Parameters
    ----------
    y
        A row for each time and a column for each series, indexed by time. Any value may be missing, and
        absent times are missing steps.
    Z, A, R, B, U, Q, x0, V0, C, D
        A word such as ``"diagonal and equal"``; a list of rows of numbers, shared names and linear forms such as
        ``"1 + 2*k"``; or one such matrix for each step. `Z` may be one state's label for each series.
        docs/marss.md has the words and the defaults.
    c, d
        Covariates of the states and of the series, indexed as `y` is.
    tinitx
        0 if the state is N(x0, V0) one step before the first observation, and 1 if at it.
    time
        The column of times, if they are not the index.
    priors
        Overrides by name, such as ``{"R.R": bt.priors.LogNormal(-4, 1)}``. `fit` uses them too.

    Examples
    --------
    >>> counts = pd.DataFrame({"log_count": [5.1, 5.4, None, 5.3, 5.9, 5.8, 6.3, 6.1]}, index=range(2001, 2009))
    >>> list(bt.MARSS(counts, R=[[0.01]]).fit().params.index)
    ['U.U', 'Q.Q', 'x0.x0']
    """

    def __init__(
        self,
        y: pd.DataFrame,
        *,
        Z: Any = None,
        A: Any = None,
        R: Any = None,
        B: Any = None,
        U: Any = None,
        Q: Any = None,
        x0: Any = None,
        V0: Any = None,
        C: Any = None,
        c: pd.DataFrame | None = None,
        D: Any = None,
        d: pd.DataFrame | None = None,
        tinitx: int = 0,
        time: str | None = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        given = {"Z": Z, "A": A, "R": R, "B": B, "U": U, "Q": Q, "x0": x0, "V0": V0, "C": C, "D": D}
        self._build(Observations.of(y, c, d, time), given, tinitx, checked_priors(priors), None)
        require_identified(self._model)

    @classmethod
    def dfa(
        cls,
        y: pd.DataFrame,
        trends: int,
        *,
        R: Any = "diagonal and equal",
        d: pd.DataFrame | None = None,
        D: Any = None,
        standardize: bool = True,
        time: str | None = None,
        priors: Mapping[str, Prior] | None = None,
    ) -> "MARSS":
        """Dynamic factor analysis: the series load on a few common random walks, as in MARSS's ``form="dfa"``.

        Each series is z-scored unless `standardize` is False. ``loadings()`` and ``states(rotate=True)`` give
        the varimax rotation.
        """
        require_flag("standardize", standardize)
        data = Observations.of(y, None, d, time)
        require_integer("trends", trends, 1, len(data.names))
        model = cls._of(
            data.standardized() if standardize else data, {"R": R, "D": D}, 0, checked_priors(priors), int(trends)
        )
        require_identified(model._model)
        return model

    @classmethod
    def _of(
        cls, data: Observations, given: Mapping[str, Any], tinitx: int, priors: Mapping[str, Prior], trends: int | None
    ) -> "MARSS":
        model = cls.__new__(cls)
        model._build(data, given, tinitx, priors, trends)
        return model

    def _build(
        self, data: Observations, given: Mapping[str, Any], tinitx: int, priors: Mapping[str, Prior], trends: int | None
    ) -> None:
        require_integer("tinitx", tinitx, 0, 1)
        self._given = {k: v if isinstance(v, str) else as_cells(k, v) for k, v in given.items() if v is not None}
        self._trends = trends
        matrices, states = read_matrices(self._given | (dfa_matrices(len(data.names), trends) if trends else {}), data)
        states = tuple(f"X{j + 1}" for j in range(trends)) if trends else states
        self._model = StateSpace(data, matrices, states, int(tinitx), priors)

    def __repr__(self) -> str:
        return as_text(text.describe(self._model))

    def _fitted(self, estimate: Any, sample: Any = None) -> StateFitted:
        fitted = StateFitted(self._model, estimate, sample, self._trends is not None)
        for finding in checks.numerical_findings(fitted):
            warn(str(finding))
        return fitted

    def _theta(self, values: Any, otherwise: Array | None) -> Array:
        model = self._model
        values = values.to_dict() if isinstance(values, pd.Series) else values
        if not isinstance(values, Mapping):
            raise BayestfError('Parameters are given by name, as in {"Q.Q": 0.1} or fit.params["estimate"].')
        theta = np.full(len(model.names), np.nan) if otherwise is None else otherwise
        for name, value in values.items():
            if name not in model.names:
                raise BayestfError(f"The model has no parameter {name!r}. {suggestion(name, model.names)}")
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise BayestfError(f"The value of {name} must be a number, not {value!r}.")
            theta[model.names.index(name)] = value
        if np.isnan(theta).any():
            raise BayestfError(f"No value is given for {model.names[np.isnan(theta).argmax()]}.")
        for key in VARIANCES:
            own = [i for i in model.blocks.variances if i in range(len(theta))[model.slices[key]]]
            if (theta[own] < 0).any() or not semidefinite(model.matrices[key](theta[model.slices[key]])):
                raise BayestfError(f"With these values, {key} is not a valid covariance matrix.")
        return theta

    def fit(
        self, criterion: str = "ml", *, starts: int | None = None, start: Mapping[str, float] | None = None
    ) -> MarssFit:
        """Maximum likelihood from several starts, which are the same on every run. It does not import PyMC.

        Parameters
        ----------
        starts
            How many: by default 30, and fewer for large models. `optima` has what they reached.
        start
            Values by name for the first start.
        """
        if criterion != "ml":
            raise BayestfError(f'A MARSS model is fitted by maximum likelihood, criterion="ml", not {criterion!r}.')
        model = self._model
        starts = state_estimate.default_starts(model) if starts is None else starts
        require_integer("starts", starts, 1)
        points = state_estimate.starting_points(model, int(starts))
        if start is not None:
            points = itertools.chain(
                [model.inside(self._theta(start, starting_point(model)))], itertools.islice(points, starts - 1)
            )
        return MarssFit(self, self._fitted(state_estimate.estimate(model, points)))

    def at(self, values: Mapping[str, float]) -> MarssFit:
        """The model at given parameters, such as those of a fit in R. Its intervals take them as known."""
        return MarssFit(self, self._fitted(state_estimate.at(self._model, self._theta(values, None))))

    def sample(
        self,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        progress: bool = True,
        *,
        target_accept: float = 0.98,
        executor: Executor | None = None,
        checkpoint: Folder = None,
    ) -> MarssDraws:
        """The posterior: NUTS with the states integrated out, then a draw of them for each of its draws.

        It warns of divergences, of R-hat above 1.01, and of an effective sample size under 400.
        """
        options = nuts.Options.checked(draws, tune, chains, target_accept)
        run = Run.checked(seed, executor, checkpoint, progress)
        model, working = self._model, self._model.working
        if not model.names:
            raise BayestfError("The model has no parameter to sample. fit().states() is its exact posterior.")
        best = state_estimate.estimate(
            model, state_estimate.starting_points(model, state_estimate.default_starts(model))
        )

        def settle(z: Array) -> Array:
            theta = working(z)[0]
            return z if (turned := model.aligned(theta, best.theta)) is theta else working.of(turned)

        posterior = Posterior(model, [*best.optima[:3, 2:], starting_point(model)])
        sample = nuts.sample(posterior, options, seed, run, settle if model.mirrors else None)
        thetas = np.apply_along_axis(lambda z: working(z)[0], -1, sample.hyper)
        return MarssDraws(self, self._fitted(best, replace(sample, hyper=thetas, unit="step")))

    def to_pymc(self, collapsed: bool = False, *, at: MarssFit | None = None) -> "pm.Model":
        """The model as a PyMC graph, to extend or to sample yourself.

        Parameters
        ----------
        collapsed
            Integrate out the states. Otherwise they are the variable ``"states"``.
        at
            Hold the parameters at this fit's values. `pm.find_MAP` then gives its smoothed states.
        """
        from bayestf.statespace.graph import collapsed_graph, explicit_graph

        if at is not None and (not isinstance(at, MarssFit) or at.model is not self):
            raise BayestfError("at= needs a Fit of this model; at.model is the model of a loaded one.")
        return (collapsed_graph if collapsed else explicit_graph)(
            self._model, None if at is None else at._fitted.estimate.theta
        )

    def without(self, name: str) -> "MARSS":
        """The same model, less one covariate of c or d."""
        data, given = self._model.data, dict(self._given)
        if name not in (known := (*data.c.names, *data.d.names)):
            raise BayestfError(f"The model has no covariate {name!r}. {suggestion(name, known)}")
        for key, names in (("C", data.c.names), ("D", data.d.names)):
            if name in names and len(names) == 1:
                given.pop(key, None)
            elif name in names and isinstance(cells := given.get(key), np.ndarray):
                given[key] = np.delete(cells, names.index(name), axis=-1)
        data = replace(data, c=data.c.without(name), d=data.d.without(name))
        left = self._of(data, given, self._model.tinitx, {}, self._trends)._model.working.space.hypers
        priors = {key: prior for key, prior in self._model.priors.items() if key in left}
        return self._of(data, given, self._model.tinitx, priors, self._trends)
