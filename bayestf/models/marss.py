"""`MARSS`: the multivariate autoregressive state-space model."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_flag, require_integer, suggestion
from bayestf.core.graph_options import GraphOptions
from bayestf.core.priors import Prior
from bayestf.core.progress import in_progress
from bayestf.core.wording import checked_labels
from bayestf.data.drivers.kinds import AnyDriver, checked_drivers, names_of
from bayestf.engines.statespace.data.multiseries import Observations
from bayestf.engines.statespace.engine import StateEngine
from bayestf.engines.statespace.inference.drivers import with_degrees
from bayestf.engines.statespace.inference.estimate import (
    at,
    default_starts,
    fit_posterior,
    sample_posterior,
    starting_points,
)
from bayestf.engines.statespace.inference.fitted import StateFitted
from bayestf.engines.statespace.model.coordinates import semidefinite
from bayestf.engines.statespace.model.specification import VARIANCES
from bayestf.engines.statespace.model.starts import require_identified, starting_point
from bayestf.engines.statespace.model.statespace import StateSpace
from bayestf.engines.statespace.model.written import Written
from bayestf.engines.statespace.reporting import text
from bayestf.inference import nuts
from bayestf.inference.posterior import Posterior
from bayestf.inference.runs import Run
from bayestf.io.columns import logged_column
from bayestf.models.base import Model
from bayestf.reporting.words import as_text
from bayestf.results.result import Fit
from bayestf.results.support import AnyEngine

if TYPE_CHECKING:
    import pymc as pm

    from bayestf.engines.imported import Imported
    from bayestf.engines.storage import Stored


class MARSS(Model):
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
        ``V0="diffuse"`` says that nothing is known of the first state. docs/reference/marss.md has the words and the
        defaults.
    c, d
        Covariates of the states and of the series, indexed as `y` is.
    drivers
        A list of `Window`, `Lags` and `Matrix`. Each adds ``Σ_j ψ[j]·(driver[t, j] - its mean)`` to the state equation,
        with one curve ψ for all states or, with ``vary=``, one for each.
    tinitx
        0 if the state is N(x0, V0) one step before the first observation, and 1 if at it.
    time
        The column of times, if they are not the index.
    priors
        Overrides by name, such as ``{"R.R": bt.priors.LogNormal(-4, 1)}``. `fit` uses them too.
    labels
        The words for series, states and drivers in plots and the report.

    Examples
    --------
    >>> counts = pd.DataFrame({"log_count": [5.1, 5.6, None, 5.2, 5.9, 6.3, 6.4, 6.0]}, index=range(2001, 2009))
    >>> list(bt.MARSS(counts, R=[[0.01]]).fit().params.index)
    ['U.U', 'Q.Q', 'x0.x0']
    """

    _target_accept = 0.98

    @in_progress("Setting up the model")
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
        drivers: Sequence[AnyDriver] = (),
        tinitx: int = 0,
        time: str | None = None,
        priors: Mapping[str, Prior] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        given = {"Z": Z, "A": A, "R": R, "B": B, "U": U, "Q": Q, "x0": x0, "V0": V0, "C": C, "D": D}
        listed = checked_drivers(drivers)
        written = Written.of(Observations.of(y, c, d, time, listed), given, tinitx, priors)
        self._written = replace(written, drivers=listed)
        require_identified(self._written.model)
        self._labels = self._checked(labels)

    def _checked(self, labels: object) -> dict[str, str]:
        model = self._written.model
        names = [*model.data.names, *model.data.c.names, *model.data.d.names, *model.states, model.data.axis.name]
        columns = [logged_column(name) or name for name in names]
        return checked_labels(labels, [*names, *columns, *names_of(self._written.drivers)])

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
        labels: Mapping[str, str] | None = None,
    ) -> Self:
        """Dynamic factor analysis: the series load on a few common random walks, as in MARSS's ``form="dfa"``.

        Parameters
        ----------
        trends, standardize
            The number of walks, and whether each series is z-scored first.
        y, R, d, D, time, priors, labels
            As in `MARSS`.

        Returns
        -------
        MARSS
            Its results' ``loadings()`` and ``states(rotate=True)`` give the varimax rotation.
        """
        require_flag("standardize", standardize)
        data = Observations.of(y, None, d, time)
        require_integer("trends", trends, 1, len(data.names))
        data = data.standardized() if standardize else data
        model = cls._of(Written.of(data, {"R": R, "D": D}, 0, priors, int(trends)))
        require_identified(model._model)
        return model._labelled(model._checked(labels))

    @classmethod
    def _of(cls, written: Written) -> Self:
        model = cls.__new__(cls)
        model._written = written
        return model

    @cached_property
    def _settled(self) -> Written:
        """With any degree chosen, which takes fitting and so is not the constructor's job."""
        return with_degrees(self._written)

    @property
    def _model(self) -> StateSpace:
        return self._settled.model

    def __repr__(self) -> str:
        return as_text(text.describe(vars(self).get("_settled", self._written).model))

    def _fit(self, found: Posterior) -> Fit:
        return Fit(self, self._warned(StateEngine(StateFitted(found, self._settled))))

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
        for name, hyper in model.of_drivers.hypers.items():
            with np.errstate(all="ignore"):
                if not np.isfinite(hyper.working(theta[model.names.index(name)])):
                    raise BayestfError(f"{name} is a {hyper.prior.kind} value, and cannot be {values[name]!r}.")
        for key in VARIANCES:
            own = [i for i in model.blocks.variances if i in range(len(theta))[model.slices[key]]]
            if (theta[own] < 0).any() or not semidefinite(model.matrices[key](theta[model.slices[key]])):
                raise BayestfError(f"With these values, {key} is not a valid covariance matrix.")
        return theta

    def fit(
        self,
        criterion: str = "ml",
        *,
        starts: int | None = None,
        start: Mapping[str, float] | None = None,
        progress: bool = True,
    ) -> Fit:
        """Maximise the likelihood from several starts, which are the same on every run. It does not import PyMC.

        Parameters
        ----------
        criterion
            Only ``"ml"``.
        starts
            How many: by default 30, and fewer for large models. `optima` has what they reached.
        start
            Values by name for the first start.
        progress
            Whether a fit that takes over two seconds shows how far it is.

        Returns
        -------
        Fit
        """
        if criterion != "ml":
            raise BayestfError(f'A MARSS model is fitted by maximum likelihood, criterion="ml", not {criterion!r}.')
        with in_progress("Fitting", shown=progress):
            return self._fit(self._estimate(starts, start))

    def _estimate(self, starts: int | None = None, start: Mapping[str, float] | None = None) -> Posterior:
        model = self._model
        if starts is not None or start is not None:
            model.require_integrable("start=" if starts is None else "starts=")
        starts = default_starts(model) if starts is None else starts
        require_integer("starts", starts, 1, limits.STARTS)
        points = starting_points(model, int(starts))
        if start is not None:
            first = model.inside(self._theta(start, starting_point(model)))
            points = itertools.chain([first], itertools.islice(points, starts - 1))
        return fit_posterior(model, self._settled.twin().model, points)

    def at(self, values: Mapping[str, float]) -> Fit:
        """Take the model at given parameters, such as those of a fit in R.

        Parameters
        ----------
        values
            All of them, by name.

        Returns
        -------
        Fit
            Its intervals take the parameters as known.
        """
        self._model.require_integrable("at()")
        return self._fit(at(self._model, self._theta(values, None)))

    @property
    def _tunes_quickly(self) -> bool:
        return False

    @property
    def _traps_jittered_chains(self) -> bool:
        """Where B is explosive, the last states hang on the first scores so finely that NUTS cannot move."""
        return bool(self._model.matrices["B"].labels)

    def _sampled(self, options: nuts.Options, seed: int | None, run: Run) -> AnyEngine:
        if not self._model.names:
            raise BayestfError("The model has no parameter to sample. fit().states() is its exact posterior.")
        best = self._estimate()
        sample = sample_posterior(self._settled, best, options, seed, run)
        return StateEngine(StateFitted(replace(best, sample=sample), self._settled))

    def _graph(self, at: Any, options: GraphOptions) -> "pm.Model":
        from bayestf.engines.statespace.model.graph import collapsed_graph, explicit_graph

        if options.has_new_rows:
            raise BayestfError("to_pymc() takes no new rows for a MARSS model. Use forecast(), or pm.set_data.")
        if options.collapsed:
            self._model.require_integrable("collapsed=", "True")
        theta = None if at is None else at.fitted.posterior.hyper
        return collapsed_graph(self._model, theta) if options.collapsed else explicit_graph(self._model, theta, options)

    def _imported(self, draws: "Imported") -> AnyEngine:
        from bayestf.engines.statespace.inference.imported import with_draws

        return StateEngine(with_draws(StateFitted(self._estimate(), self._settled), draws))

    def _pack(self, engine: Any) -> "Stored":
        from bayestf.engines.statespace.storage import pack

        return pack(engine.fitted)

    @classmethod
    def _unpack(cls, stored: "Stored") -> tuple[Self, AnyEngine]:
        from bayestf.engines.statespace.storage import unpack

        engine = StateEngine(unpack(stored))
        return cls._of(replace(engine.fitted.written, has_plain_start=False)), engine

    def without(self, name: str) -> Self:
        """Take out one covariate or driver.

        Parameters
        ----------
        name
            A column of c or d, or a driver's name.

        Returns
        -------
        MARSS
        """
        return self._of(self._written.without(name))._labelled(self._labels)
