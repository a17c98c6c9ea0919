"""The fit and the draws of a MARSS model."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayestf.api.results import Draws, Fit, Result, of_family
from bayestf.core import limits
from bayestf.core.errors import BayestfError, require_choice, require_integer, require_seed, warn
from bayestf.core.files import write_atomically
from bayestf.inference import state_bootstrap
from bayestf.inference.runs import Folder, Run
from bayestf.reporting.findings import Findings, sampling_findings
from bayestf.reporting.skill import CrossValidation
from bayestf.reporting.statespace import checks, tables, text
from bayestf.reporting.statespace.fitted import StateFitted
from bayestf.reporting.statespace.skill import cross_validate
from bayestf.reporting.tables import band_table
from bayestf.reporting.words import Text

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from bayestf.api.marss import MARSS


class MarssResult(Result):
    """Tables are indexed by state or series, then time, and ``.attrs["uncertainty"]`` says what they allow for.

    On a `Fit`, ``parameter_uncertainty=False`` takes the estimates as known, as the R package does.
    """

    def __init__(self, model: "MARSS", fitted: StateFitted) -> None:
        self.model, self._fitted = model, fitted

    def __repr__(self) -> str:
        return f"<{'Draws' if self._fitted.sample else 'Fit'} of a MARSS model. {text.method_line(self._fitted)}>"

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """With the R package's names. For draws, the estimates are medians."""
        return tables.params_table(self._fitted, level)

    def states(
        self, kind: str = "smoothed", *, level: float = 0.95, parameter_uncertainty: bool = True, rotate: bool = False
    ) -> pd.DataFrame:
        """The states given all the data, or ``"filtered"``: given the data so far. `rotate` is varimax, for a DFA."""
        return tables.states_table(self._fitted, kind, level, parameter_uncertainty, rotate)

    def curve(
        self,
        name: str | None = None,
        simultaneous: bool = False,
        *,
        level: float = 0.95,
        parameter_uncertainty: bool = True,
    ) -> pd.DataFrame:
        """One smoothed state, by time. A `simultaneous` band holds at all times at once."""
        fitted, state = self._fitted, self._fitted.state(name)
        if not simultaneous:
            return self.states(level=level, parameter_uncertainty=parameter_uncertainty).loc[fitted.model.states[state]]
        return band_table(
            tables.state_band(fitted, state, level, parameter_uncertainty).simultaneous, fitted.model.data.axis.index()
        )

    def predict(
        self,
        *,
        interval: str = "confidence",
        kind: str = "smoothed",
        level: float = 0.95,
        parameter_uncertainty: bool = True,
    ) -> pd.DataFrame:
        """The fitted values Z·x + A + D·d. ``interval="prediction"`` adds the noise of a new observation.

        `kind` is ``"smoothed"``, ``"filtered"``, or ``"ahead"``: given the steps before. `forecast` has later steps.
        """
        return tables.fitted_table(self._fitted, kind, interval, level, parameter_uncertainty)

    def filled(self, *, level: float = 0.95, parameter_uncertainty: bool = True) -> pd.DataFrame:
        """The data, with an estimate and an interval for each missing value."""
        return tables.filled_table(self._fitted, level, parameter_uncertainty)

    def forecast(
        self,
        steps: int,
        c: pd.DataFrame | None = None,
        d: pd.DataFrame | None = None,
        interval: str = "confidence",
        *,
        level: float = 0.95,
        parameter_uncertainty: bool = True,
        of: str = "series",
        matrices: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The series, or with ``of="states"`` the states, for so many steps after the last.

        Parameters
        ----------
        c, d
            The future covariates: indexed by time, or one row for each step under a default index.
        interval
            ``"prediction"`` adds the noise of an observation.
        matrices
            Future values of matrices by name. Otherwise one that varies keeps its last value.
        """
        assembly = tables.future_assembly(self._fitted, steps, c, d, matrices)
        return tables.forecast_table(self._fitted, assembly, int(steps), of, interval, level, parameter_uncertainty)

    def loadings(self, rotate: bool | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Z by state and series. That of a DFA is rotated by varimax, unless `rotate` is False."""
        return tables.loadings_table(self._fitted, self._fitted.dfa if rotate is None else rotate, level)

    def simulate(self, n: int | None = None, seed: int | None = None, *, missing: bool = False) -> pd.DataFrame:
        """New data like `y`, from the estimates or from a random draw; or `n` sets, with their number in the index.

        `missing` leaves gaps where the real data have them.
        """
        require_integer("n", 1 if n is None else n, 1)
        require_seed(seed)
        fitted, data, rng = self._fitted, self._fitted.model.data, np.random.default_rng(seed)
        limits.require_memory(f"{n} simulations", 32.0 * (n or 1) * data.y.size, "Ask for fewer.")
        thetas = fitted.thetas(fitted.sample.hyper.size) if fitted.sample else fitted.estimate.theta[None]
        systems = (fitted.model.assembly.system(thetas[i]) for i in rng.integers(len(thetas), size=n or 1))
        sets = [system.simulate(len(data.y), rng)[1] + (0 * data.y if missing else 0) for system in systems]
        index = pd.MultiIndex.from_product(
            [range(1, len(sets) + 1), data.axis.index()], names=["simulation", data.axis.name]
        )
        table = pd.DataFrame(np.vstack(sets), index, list(data.names))
        return table.loc[1] if n is None else table

    def derive(self, function: Callable[[Mapping[str, Any]], Any], *, level: float = 0.95) -> pd.DataFrame:
        """An interval for a function of the parameters and states.

        It is given a mapping from each name in `params` to a number, from each matrix's name to a frame, from each
        state's name to its path, and from ``"states"`` to all paths. It returns a number, or several in an array,
        dict or Series. The estimate of a yes-or-no function is its probability.
        """
        return tables.derive(self._fitted, function, level)

    def summary(self, level: float = 0.95) -> str:
        """The model and its parameters, as text."""
        criteria = f", AIC {self.aic:.2f}, AICc {self.aicc:.2f}" if isinstance(self, Fit) else ""
        return Text(text.summary(self._fitted, criteria, level))

    def check(self) -> Findings:
        """What is doubtful about the fit, in plain words, each with a remedy. `.ok` if nothing is."""
        return checks.all_findings(self._fitted)

    def _ahead(
        self, steps: int, c: object, d: object, level: float = 0.95, uncertain: bool = True
    ) -> list[pd.DataFrame]:
        assembly = tables.future_assembly(self._fitted, steps, c, d, None)
        kinds = ("confidence", "prediction")
        return [
            tables.forecast_table(self._fitted, assembly, int(steps), "series", kind, level, uncertain)
            for kind in kinds
        ]

    def plot(
        self,
        name: str | None = None,
        *,
        kind: str = "states",
        level: float = 0.95,
        parameter_uncertainty: bool = True,
        simultaneous: bool = False,
        steps: int | None = None,
        c: pd.DataFrame | None = None,
        d: pd.DataFrame | None = None,
    ) -> "Figure":
        """A Matplotlib figure, of one state or series or of all.

        `kind` is ``"states"``, ``"fitted"``, ``"forecast"`` (`steps` ahead, with `c` and `d`), ``"residuals"``
        (the innovations, with their autocorrelations and Q-Q plot), ``"loadings"``, or ``"trace"`` for NUTS.
        """
        from bayestf.reporting.plot_style import on_new_figure
        from bayestf.reporting.statespace import plots

        fitted, series, uncertain = self._fitted, self._fitted.model.data.names, parameter_uncertainty
        kinds = ("states", "fitted", "forecast", "residuals", "loadings", "trace")
        if name in kinds and name not in (*series, *fitted.model.states):
            kind, name = str(name), None
        require_choice("kind", kind, kinds)
        kind = "forecast" if steps is not None and kind in ("states", "fitted") else kind
        if kind == "states":
            return on_new_figure(lambda figure: plots.states(figure, fitted, name, level, uncertain, simultaneous))
        if kind in ("loadings", "trace"):
            return on_new_figure(
                lambda f: plots.trace(f, fitted) if kind == "trace" else plots.loadings(f, fitted, level)
            )
        if name is not None:
            require_choice("name", name, series)
        names = series if name is None else [name]
        if kind == "residuals":
            return on_new_figure(lambda figure: plots.residuals(figure, fitted, names))
        ahead = self._ahead(10 if steps is None else steps, c, d, level, uncertain) if kind == "forecast" else []
        return on_new_figure(lambda figure: plots.fits(figure, fitted, names, level, uncertain, ahead))

    def report(self, path: str | os.PathLike[str], *, title: str | None = None, beside: Sequence[Result] = ()) -> Path:
        """Write one self-contained HTML file. The bands of the results `beside` are compared with this one's."""
        from bayestf.reporting.statespace.html import build_report

        others = [result._fitted for result in of_family(beside, MarssResult)]
        return write_atomically(path, build_report(self._fitted, title, others).html.encode())

    def _groups(self) -> dict[str, "xr.Dataset"]:
        from bayestf.reporting.statespace.datasets import groups

        return groups(self._fitted)


class MarssFit(MarssResult, Fit):
    """A maximum-likelihood fit."""

    criterion = "ml"

    @property
    def loglik(self) -> float:
        """The full Gaussian log-likelihood of the observed values."""
        return self._fitted.estimate.loglik

    @property
    def edf(self) -> float:
        """The number of parameters."""
        return float(len(self._fitted.model.names))

    @property
    def _counts(self) -> tuple[float, int]:
        return self.edf, self._fitted.model.observed

    @property
    def r2(self) -> float:
        """The share of the variance within series that predictions one step ahead explain."""
        y = self._fitted.model.data.y
        return float(1 - np.nansum(self.residuals() ** 2) / np.nansum((y - np.nanmean(y, axis=0)) ** 2))

    @property
    def optima(self) -> pd.DataFrame:
        """Each distinct optimum, best first: its `loglik`, how many `starts` reached it, and its parameters."""
        return tables.optima_table(self._fitted)

    def matrix(self, name: str) -> pd.DataFrame:
        """One of the ten matrices, at the estimates."""
        return tables.matrix_frame(self._fitted, name, self._fitted.estimate.theta)

    def residuals(self, standardized: bool = False, *, kind: str = "innovations") -> pd.DataFrame:
        """By time and series: the errors of predicting one step ahead, or of the ``"smoothed"`` fit.

        ``kind="jumps"`` gives, by time and state, the z-score of a sudden jump.
        """
        return tables.residuals_frame(self._fitted, kind, standardized)

    def bootstrap(
        self,
        kind: str = "parametric",
        n: int = 1000,
        refit: bool = True,
        seed: int | None = None,
        executor: Executor | None = None,
        *,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> "MarssDraws":
        """Draws of the parameters, each with a draw of the states given the real data.

        Parameters
        ----------
        kind
            Fits to ``"parametric"`` simulations, or to data rebuilt from resampled innovations (``"residual"``); or
            ``"hessian"``, the normal approximation.
        executor, checkpoint, progress
            Any `concurrent.futures.Executor`; a folder that keeps finished pieces, so that the run can resume; and
            whether a long run shows a bar. The draws depend on the seed alone (docs/long-runs.md).
        """
        kind, fitted = "residual" if kind == "innovations" else kind, self._fitted
        if kind == "case":
            raise BayestfError(
                'Steps cannot be resampled, since each depends on the last. Use "parametric" or "residual".'
            )
        require_choice("kind", kind, state_bootstrap.KINDS)
        require_integer("n", n, 2)
        run = Run.checked(seed, executor, checkpoint, progress)
        if not fitted.is_estimated or (not refit and kind != "hessian"):
            raise BayestfError(
                "A state-space bootstrap estimates the parameters again: it needs a fit(), and refit=True."
            )
        sample = state_bootstrap.bootstrap(fitted.model, fitted.estimate.theta, kind, int(n), seed, run)
        for finding in sampling_findings(sample):
            warn(str(finding))
        return MarssDraws(self.model, replace(fitted, sample=sample))

    def aicb(
        self,
        kind: str = "parametric",
        n: int = 1000,
        seed: int | None = None,
        executor: Executor | None = None,
        *,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> float:
        """Cavanaugh and Shumway's bootstrap AIC: -2·loglik, plus 4 times the mean loss in log-likelihood when the
        real data are scored at the bootstrap's estimates.
        """
        require_choice("kind", kind, ("parametric", "residual", "innovations"))
        thetas = self.bootstrap(kind, n, True, seed, executor, checkpoint=checkpoint, progress=progress)._sample.hyper[
            0
        ]
        return float(2 * self.loglik - 4 * np.mean([self._fitted.model.kalman(theta).loglik for theta in thetas]))

    def cross_validate(
        self,
        folds: int | str | None = None,
        *,
        executor: Executor | None = None,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> CrossValidation:
        """Fill in runs of whole steps from the rest, fitting again each time. The baseline is each series' mean.

        `folds` is a number, or ``"loo"`` for one step each. The default is "loo" up to 30 steps, else 10.
        """
        return cross_validate(self._fitted, folds, Run.checked(0, executor, checkpoint, progress))


class MarssDraws(MarssResult, Draws):
    """Draws from NUTS or from a bootstrap."""
