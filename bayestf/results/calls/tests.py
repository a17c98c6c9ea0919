"""The calls that test a `Fit`, or fit it again."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import cast

import pandas as pd

from bayestf.core import limits
from bayestf.core.errors import require_choice, require_integer
from bayestf.core.records import TestResult
from bayestf.engines.functional.engine import FunctionalEngine
from bayestf.engines.regression.engine import RegressionEngine
from bayestf.engines.regression.prediction.intervals import correction
from bayestf.engines.requests import PredictOptions, TestOptions
from bayestf.inference.crossval import CrossValidation
from bayestf.inference.runs import Folder, Run
from bayestf.results.calls.base import Calls, public


class FitTests(Calls):
    @public
    def test(
        self,
        name: str | Sequence[str] | None = None,
        seed: int | None = None,
        *,
        part: str | Sequence[str] | None = None,
        statistic: str = "lr",
        n: int = 999,
        series: object = None,
        at: float | None = None,
        executor: Executor | None = None,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> TestResult:
        """Test that a whole curve is zero, by simulation; or that a functional regression's β is, by permutation.

        Parameters
        ----------
        name
            A driver or smooth, or a list of them to test jointly. It may be left out if there is only one.
        part
            Test only whether this part is needed: ``"nonlinear"``, of a `bt.Surface`, or an entry of ``by=``; or a
            list of them. Without it, all parts are tested with their driver.
        seed
            Makes the result repeatable.
        statistic, n, series, at
            For β: ``"lr"``, ``"wald"``, ``"evaluation"`` or ``"integrated"``; the number of permutations; one
            group; and one position of a response curve.
        executor, checkpoint, progress
            Where a long run is worked on, a folder from which it can resume, and whether it shows a bar.

        Returns
        -------
        TestResult
            With `statistic` and `pvalue`. A hurdle model's combines those of its parts, by Fisher's method.

        Examples
        --------
        >>> fit = bt.example_model().fit()
        >>> fit.test("soi", seed=1).pvalue < 0.05
        True
        """
        run = Run.checked(seed, executor, checkpoint, progress)
        return self._engine.test(TestOptions(name, seed, part, statistic, n, series, at, run))

    @public
    def test_common(
        self,
        name: str | None = None,
        seed: int | None = None,
        *,
        statistic: str = "integrated",
        n: int = 999,
        executor: Executor | None = None,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> TestResult:
        """Test that all series share a curve, or that all groups share β. The driver need not have `vary`.

        Parameters
        ----------
        name, seed, statistic, executor, checkpoint, progress
            As in `test`.
        n
            The number of simulations or permutations.

        Returns
        -------
        TestResult
            A small `pvalue` says that the curves differ.
        """
        require_integer("n", n, 19, limits.DRAWS)
        run = Run.checked(seed, executor, checkpoint, progress)
        engine = cast(RegressionEngine | FunctionalEngine, self._engine)
        return engine.test_common(TestOptions(name, seed, statistic=statistic, n=int(n), run=run))

    @public
    def cross_validate(
        self,
        folds: int | str | None = None,
        *,
        cluster: str | None = None,
        executor: Executor | None = None,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> CrossValidation:
        """Predict whole periods, subjects or steps from the rest, estimating everything again each time.

        Parameters
        ----------
        folds
            A number, or ``"loo"`` for one unit each. The default is "loo" up to 30 units, else 10.
        cluster
            For a regression: a column whose groups are held out whole, in place of periods.
        executor, checkpoint, progress
            Where a long run is worked on, a folder from which it can resume, and whether it shows a bar.

        Returns
        -------
        CrossValidation
            The `predictions`, their `rmse`, and their skill (`re`, `ce`) against a baseline.

        Examples
        --------
        >>> fit = bt.example_model().fit()
        >>> fit.cross_validate(5).re > 0
        True
        """
        engine = self._engine if cluster is None else self._regression.clustered(cluster)
        return engine.cross_validate(folds, Run.checked(0, executor, checkpoint, progress))

    @public
    def correction(
        self,
        new: pd.DataFrame | None = None,
        drivers: Mapping[str, pd.DataFrame] | None = None,
        interval: str = "confidence",
        *,
        level: float = 0.95,
        n: int = 2000,
        seed: int | None = None,
        executor: Executor | None = None,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> float:
        """By how much the normal intervals of `predict` must be widened to hold their level.

        Parameters
        ----------
        new, drivers, interval, level
            As in `predict`.
        n, seed, executor, checkpoint, progress
            How many data sets are simulated from this fit and fitted afresh; and as in `test`.

        Returns
        -------
        float
            The factor that ``predict(method="corrected")`` applies.
        """
        require_integer("n", n, 20, limits.DRAWS)
        run = Run.checked(seed, executor, checkpoint, progress)
        return correction(self._regression.fitted, PredictOptions(new, drivers, interval, level), int(n), seed, run)

    @public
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
        """Cavanaugh and Shumway's bootstrap AIC of a MARSS fit.

        Parameters
        ----------
        kind, n, seed, executor, checkpoint, progress
            As in `bootstrap`.

        Returns
        -------
        float
            -2·loglik, plus 4 times the mean loss in log-likelihood of the real data at the bootstrap's estimates.
        """
        require_choice("kind", kind, ("parametric", "residual"))
        require_integer("n", n, 2, limits.DRAWS)
        return self._marss.aicb(kind, int(n), seed, Run.checked(seed, executor, checkpoint, progress))
