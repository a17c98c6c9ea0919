"""`Fit` and `Draws`: the results of every model."""

import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from bayestf.core import limits
from bayestf.core.errors import BayestfError, require_choice, require_flag, require_integer
from bayestf.core.graph_options import EXTENSION
from bayestf.core.progress import in_progress
from bayestf.core.records import Sample
from bayestf.core.wording import Wording, printable
from bayestf.engines.base import resampled
from bayestf.engines.hurdle.engine import HurdleEngine, two_seeds
from bayestf.engines.regression.inference.bootstrap import calibrated
from bayestf.inference.runs import Folder, Run
from bayestf.reporting.drivers.view import DriverView
from bayestf.reporting.page import FIGURE_FORMATS
from bayestf.results.calls.base import public
from bayestf.results.calls.curves import CurveCalls, TimingCalls
from bayestf.results.calls.estimates import EstimateCalls
from bayestf.results.calls.plots import PlotCalls
from bayestf.results.calls.scenarios import ScenarioCalls
from bayestf.results.calls.states import StateCalls
from bayestf.results.calls.statistics import FitStatistics
from bayestf.results.calls.surfaces import SurfaceCalls
from bayestf.results.calls.tests import FitTests
from bayestf.results.report import report_of, with_index, with_scenarios
from bayestf.results.support import AnyEngine

if TYPE_CHECKING:
    import arviz as az
    import xarray as xr

    from bayestf.models.base import Model


class Result(CurveCalls, PlotCalls, TimingCalls, SurfaceCalls, EstimateCalls, ScenarioCalls, StateCalls):
    """Every model has the same calls. One that has no meaning for a model is refused by name.

    Attributes
    ----------
    model
        The model that it came from.
    """

    def __init__(self, model: "Model", engine: AnyEngine) -> None:
        self.model, self._engine, self._wording = model, engine, Wording(dict(model._labels))

    def __repr__(self) -> str:
        extended = "" if self._engine.posterior.extension is None else "; extended"
        lines = (f"<{type(self).__name__} of {line}{extended}>" for line in self._engine.headline.splitlines())
        return printable("\n".join(lines))

    @property
    def presence(self) -> Self:
        """A hurdle model's binomial part, which is a whole result of its own."""
        return self._parts["presence"]

    @property
    def positive(self) -> Self:
        """A hurdle model's gamma part, of the values above zero."""
        return self._parts["positive"]

    @cached_property
    def _parts(self) -> dict[str, Self]:
        return {name: type(self)(self.model._parts[name], part) for name, part in self._engine.parts.items()}

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        beside: Sequence["Result"] = (),
        scenarios: Mapping[str, Mapping[str, str | float]] | None = None,
        index: pd.DataFrame | None = None,
        per: Mapping[str, float] | None = None,
        figures: str | None = None,
        cross_validate: bool = True,
        progress: bool = True,
    ) -> Path:
        """Write one self-contained HTML file: the findings in words, the curves, the checks and the methods.

        Parameters
        ----------
        path, title
            The file, and its heading.
        beside
            Other results of the same model, whose bands are compared with this one's.
        scenarios
            Changes for `scenario` by name, as in ``{"2 °C warmer": {"temp": "temp + 2"}}``.
        index
            A table from `aggregate`, such as a biomass index by year, to show first.
        per
            For how many units of each driver its effects are given, as in ``{"precip": 10}``.
        figures
            ``"pdf"``, ``"svg"`` or ``"png"``: also save each figure, in a folder such as ``report-figures``.
        cross_validate
            Measure the skill on held-out data. That refits the model, and is about half of a large report's time.
        progress
            Whether a report that takes over two seconds shows how far it is.

        Returns
        -------
        Path
        """
        _, *others = of_one_kind([self, *beside])
        if any(other.parts.keys() != self._engine.parts.keys() for other in others):
            raise BayestfError("These results are of different kinds of model, and do not compare.")
        if figures is not None:
            require_choice("figures", figures, FIGURE_FORMATS)
        require_flag("cross_validate", cross_validate)
        with self._wording_per(per).in_use(), in_progress("Writing the report", shown=progress):
            report = report_of(self._engine, title, others, self._engine if cross_validate else None)
            report = with_scenarios(report, self._engine, scenarios) if scenarios else report
            report = report if index is None else with_index(report, index)
            return report.save(path, figures)

    def _wording_per(self, per: object) -> Wording:
        """Of a report."""
        if not isinstance(per, Mapping | None):
            raise BayestfError('per must map drivers to numbers of units, as in {"precip": 10}.')
        with self._wording.in_use():
            for name, units in (per or {}).items():
                for curve in self._engine.curves(name).values():
                    if not isinstance(curve.per(units), DriverView):
                        raise BayestfError(f"A report's per= is for drivers, and {name!r} is none.")
        return Wording(self.model._labels, dict(per or {}))

    @in_progress("Saving")
    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write one netCDF file, data included, that `bt.load` and ArviZ open.

        Parameters
        ----------
        path
            An earlier file there stays whole until the new one is.

        Returns
        -------
        Path
        """
        from bayestf.io import netcdf

        plain, groups = self.model._pack(self._engine)
        if (extension := self._engine.posterior.extension) is not None:
            groups[EXTENSION] = extension
        return netcdf.write(path, plain | {"own_labels": dict(self.model._labels)}, self._engine.groups() | groups)


class Draws(Result):
    """Draws from a posterior or from a bootstrap. Intervals are their quantiles."""

    def _refusal(self, call: str) -> str | None:
        if hasattr(Fit, call) and not hasattr(Draws, call):
            return f"{call} belongs to a Fit, and these are draws. Use .model.fit().{call}."
        return super()._refusal(call)

    @property
    def _sample(self) -> Sample:
        assert self._engine.posterior.sample is not None
        return self._engine.posterior.sample

    @property
    def kind(self) -> str:
        """How the draws were made.

        A posterior's is ``"nuts"``; ``"gibbs"`` with `Adaptive`, `Weights` or loadings; ``"gibbs-laplace"`` for those
        under a family, where it rests on Laplace's approximation; or ``"pymc"`` for another sampler on the explicit
        graph. A bootstrap's is its own kind.
        """
        sample = self._sample
        return "nuts" if sample.kind == "pymc" and sample.stats.keys() & {"tree_depth", "depth"} else sample.kind

    @cached_property
    @in_progress("Collecting the draws")
    def idata(self) -> "az.InferenceData | xr.DataTree":
        """The draws in ArviZ's own type: `InferenceData` up to ArviZ 0.23, then `DataTree`.

        For a posterior, `log_likelihood` has one value for each period or step, so `az.loo` leaves those out whole.
        A posterior also has the free variables and the data of `to_pymc`, so PyMC can predict from it
        (docs/reference/pymc.md).
        """
        from bayestf.engines.datasets import to_arviz

        groups = self._engine.groups()
        if (extension := self._engine.posterior.extension) is not None:
            groups["posterior"] = groups["posterior"].merge(extension, compat="override", join="override")
        if not self._sample.is_posterior:
            return to_arviz(groups)
        try:
            graph = self.model._graph_apart(proper=self._sample.proper)
        except BayestfError:
            return to_arviz(groups)  # it has no explicit graph
        from bayestf.engines.imported import with_graph_groups

        return to_arviz(with_graph_groups(groups, graph, self._engine.graph_draws()))


class Fit(Result, FitStatistics, FitTests):
    """A fit by penalized or maximum likelihood, with a normal approximation for its intervals."""

    @public
    def bootstrap(
        self,
        kind: str | None = None,
        n: int = 1000,
        refit: bool | None = None,
        seed: int | None = None,
        executor: Executor | None = None,
        *,
        cluster: str | None = None,
        calibrate: bool = False,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> Draws:
        """Draw by resampling whole periods (blocks of them under `ar1`), clusters, subjects or steps.

        Parameters
        ----------
        kind
            ``"residual"`` or ``"parametric"`` errors added to the fit; ``"case"``, the units themselves; or
            ``"hessian"``, the normal approximation. The default is "residual" for normal errors, "case" for a
            functional regression or for events, and otherwise "parametric".
        n, seed
            The number of draws, which depend on the seed alone (docs/reference/long-runs.md).
        refit
            Estimate smoothing and variances again each time. By default only a MARSS model does.
        cluster
            For a regression: a column whose groups are resampled whole.
        calibrate
            For a regression: widen the draws by as much as the same bootstrap needs to cover 95% in data simulated
            from the fit. It takes 200 more fits, each with a small bootstrap.
        executor, checkpoint, progress
            Any `concurrent.futures.Executor`; a folder that keeps finished pieces, so that the run can resume; and
            whether a long run shows a bar.

        Returns
        -------
        Draws

        Examples
        --------
        >>> bt.example_model().fit().bootstrap(n=200, seed=1).kind
        'residual'
        """
        require_integer("n", n, 2, limits.DRAWS)
        if refit is not None:
            require_flag("refit", refit)
        require_flag("calibrate", calibrate)
        run = Run.checked(seed, executor, checkpoint, progress)

        def drawn(engine: Any, seed: int | None) -> Any:
            source = engine if cluster is None else engine.clustered(cluster)
            sample = resampled(source.resampler(kind, refit), int(n), seed, run)
            if calibrate:
                sample = calibrated(source.fitted.model, engine.posterior, sample, seed, run)
            return engine.with_posterior(sample=sample)

        if parts := self._engine.parts:
            return Draws(self.model, HurdleEngine.of(*map(drawn, parts.values(), two_seeds(seed))))
        return Draws(self.model, drawn(self._engine, seed))


def of_one_kind(results: Iterable[object]) -> list[AnyEngine]:
    found = []
    for result in results:
        if not isinstance(result, Result):
            raise BayestfError(f"Results of fit(), sample() or bootstrap() are needed, not {type(result).__name__}.")
        found.append(result._engine)
    if len({engine.compares_as for engine in found}) > 1:
        raise BayestfError("These results are of different kinds of model, and do not compare.")
    return found
