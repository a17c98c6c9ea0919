"""`Fit` and `Draws`: the results of every family."""

import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Self

import pandas as pd

from bayestf.core import limits
from bayestf.core.errors import BayestfError, Refusal, require_choice, require_flag, require_integer
from bayestf.core.graph_options import EXTENSION
from bayestf.core.progress import in_progress
from bayestf.core.records import Sample
from bayestf.core.wording import Wording, printable
from bayestf.engines.base import Inferred
from bayestf.inference.runs import Folder
from bayestf.reporting.drivers.view import DriverView
from bayestf.reporting.page import FIGURE_FORMATS
from bayestf.reporting.scenarios import with_index
from bayestf.results.calls.curves import CurveCalls
from bayestf.results.calls.estimates import EstimateCalls
from bayestf.results.calls.scenarios import ScenarioCalls
from bayestf.results.calls.states import StateCalls
from bayestf.results.calls.statistics import FitStatistics
from bayestf.results.calls.surfaces import SurfaceCalls
from bayestf.results.calls.tests import FitTests
from bayestf.results.calls.timing import TimingCalls

if TYPE_CHECKING:
    import arviz as az
    import xarray as xr

    from bayestf.models.base import Model


class Result(CurveCalls, TimingCalls, SurfaceCalls, EstimateCalls, ScenarioCalls, StateCalls):
    """Every family has the same calls. One that has no meaning for a model is refused by name.

    Attributes
    ----------
    model
        The model that it came from.
    """

    def __init__(self, model: "Model", inferred: Inferred) -> None:
        self.model, self._inferred, self._wording = model, inferred, Wording(dict(model._labels))

    def __repr__(self) -> str:
        kind = "Fit" if self._inferred.sample is None else "Draws"
        return printable("\n".join(f"<{kind} of {line}>" for line in self._inferred.headline.splitlines()))

    def __dir__(self) -> list[str]:
        """Completion offers only the calls that this family answers."""
        lacking = {name for kind in _OPTIONAL for name in vars(kind) if not self._inferred.answers(name)}
        lacking |= {"presence", "positive"} - set(self._inferred.parts)
        return [name for name in super().__dir__() if name.startswith("_") or name == "params" or name not in lacking]

    @property
    def presence(self) -> Self:
        """A hurdle model's binomial part, which is a whole result of its own."""
        return self._part("presence")

    @property
    def positive(self) -> Self:
        """A hurdle model's gamma part, of the values above zero."""
        return self._part("positive")

    def _part(self, name: str) -> Self:
        if name not in self._inferred.parts:
            raise Refusal(self._inferred.refusal(name))
        return self._parts[name]

    @cached_property
    def _parts(self) -> dict[str, Self]:
        return {name: type(self)(self.model._parts[name], part) for name, part in self._inferred.parts.items()}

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
        _, *others = of_one_family([self, *beside])
        if any(other.parts.keys() != self._inferred.parts.keys() for other in others):
            raise BayestfError("These results are of different kinds of model, and do not compare.")
        if figures is not None:
            require_choice("figures", figures, FIGURE_FORMATS)
        require_flag("cross_validate", cross_validate)
        with self._wording_per(per).in_use(), in_progress("Writing the report", shown=progress):
            report = self._inferred.report(title, others, self._inferred if cross_validate else None)
            report = self._inferred.with_scenarios(report, scenarios) if scenarios else report
            report = report if index is None else with_index(report, index)
            return report.save(path, figures)

    def _wording_per(self, per: object) -> Wording:
        """Of a report."""
        if not isinstance(per, Mapping | None):
            raise BayestfError('per must map drivers to numbers of units, as in {"precip": 10}.')
        with self._wording.in_use():
            for name, units in (per or {}).items():
                for curve in self._inferred.plain.curves(name).values():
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

        plain, groups = self.model._pack(self._inferred.plain)
        return netcdf.write(path, plain | {"own_labels": dict(self.model._labels)}, self._inferred.groups() | groups)


_OPTIONAL = (CurveCalls, TimingCalls, SurfaceCalls, EstimateCalls, ScenarioCalls, StateCalls, FitStatistics, FitTests)


class Draws(Result):
    """Draws from a posterior or from a bootstrap. Intervals are their quantiles."""

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            if hasattr(Fit, name) and not hasattr(Draws, name):
                raise Refusal(f"{name} belongs to a Fit, and these are draws. Use .model.fit().{name}.")
            return object.__getattribute__(self, name)

    @property
    def _sample(self) -> Sample:
        assert self._inferred.sample is not None
        return self._inferred.sample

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

        groups = self._inferred.groups()
        if (extension := groups.pop(EXTENSION, None)) is not None:
            groups["posterior"] = groups["posterior"].merge(extension, compat="override", join="override")
        if not self._sample.is_posterior:
            return to_arviz(groups)
        try:
            graph = self.model._graph_apart(proper=self._sample.proper)
        except BayestfError:
            return to_arviz(groups)  # it has no explicit graph
        from bayestf.engines.imported import with_graph_groups

        return to_arviz(with_graph_groups(groups, graph, self._inferred.graph_draws()))


class Fit(Result, FitStatistics, FitTests):
    """A fit by penalized or maximum likelihood, with a normal approximation for its intervals."""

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
        return Draws(self.model, self._forward("bootstrap", locals() | {"n": int(n)}))


def of_one_family(results: Iterable[object]) -> list[Inferred]:
    found = []
    for result in results:
        if not isinstance(result, Result):
            raise BayestfError(f"Results of fit(), sample() or bootstrap() are needed, not {type(result).__name__}.")
        found.append(result._inferred)
    if len({inferred.plain.family for inferred in found}) > 1:
        raise BayestfError("These results are of different kinds of model, and do not compare.")
    return found
