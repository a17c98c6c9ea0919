"""`Model`, `Fit` and `Draws`: the public face of every family."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from bayestf.core.errors import BayestfError, Refusal, require_choice, require_flag, require_integer, warn
from bayestf.core.files import write_atomically
from bayestf.core.graph_options import EXTENSION, GraphOptions, OwnTerm
from bayestf.core.imports import import_pymc
from bayestf.core.progress import working
from bayestf.core.records import Sample
from bayestf.core.wording import Wording, printable
from bayestf.inference import nuts
from bayestf.inference.runs import Folder, Run
from bayestf.io.table import as_list
from bayestf.results.calls.curves import CurveCalls
from bayestf.results.calls.estimates import EstimateCalls
from bayestf.results.calls.scenarios import ScenarioCalls
from bayestf.results.calls.states import StateCalls
from bayestf.results.calls.statistics import FitStatistics
from bayestf.results.calls.surfaces import SurfaceCalls
from bayestf.results.calls.tests import FitTests
from bayestf.results.calls.timing import TimingCalls
from bayestf.results.drivers.view import DriverView
from bayestf.results.inferred import Inferred
from bayestf.results.report import FIGURE_FORMATS
from bayestf.results.scenarios import with_index

if TYPE_CHECKING:
    import arviz as az
    import pymc as pm
    import xarray as xr

    from bayestf.results.imported import Imported
    from bayestf.results.storage import Stored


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

        Returns
        -------
        Path
        """
        _, *others = of_one_family([self, *beside])
        if any(other.parts.keys() != self._inferred.parts.keys() for other in others):
            raise BayestfError("These results are of different kinds of model, and do not compare.")
        if figures is not None:
            require_choice("figures", figures, FIGURE_FORMATS)
        with self._wording_per(per).in_use():
            report = self._inferred.report(title, others)
            report = self._inferred.with_scenarios(report, scenarios) if scenarios else report
            report = report if index is None else with_index(report, index)
            written = write_atomically(path, report.html.encode())
            if figures:
                report.save_figures(written.with_name(f"{written.stem}-figures"), figures)
        return written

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
    """Draws from NUTS or from a bootstrap. Intervals are their quantiles."""

    @property
    def _sample(self) -> Sample:
        assert self._inferred.sample is not None
        return self._inferred.sample

    @property
    def kind(self) -> str:
        """``"nuts"`` for a posterior, or the kind of bootstrap."""
        return self._sample.kind

    @cached_property
    def idata(self) -> "az.InferenceData | xr.DataTree":
        """The draws in ArviZ's own type: `InferenceData` up to ArviZ 0.23, then `DataTree`.

        For NUTS, `log_likelihood` has one value for each period or step, so `az.loo` leaves those out whole.
        A posterior also has the free variables and the data of `to_pymc`, so PyMC can predict from it (docs/pymc.md).
        """
        from bayestf.results.datasets import to_arviz

        groups = self._inferred.groups()
        if (extension := groups.pop(EXTENSION, None)) is not None:
            groups["posterior"] = groups["posterior"].merge(extension, compat="override", join="override")
        if self.kind != "nuts":
            return to_arviz(groups)
        try:
            graph = self.model._graph_apart(proper=self._sample.proper)
        except BayestfError:
            return to_arviz(groups)  # it has no explicit graph
        from bayestf.results.imported import with_graph_groups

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
            The number of draws, which depend on the seed alone (docs/long-runs.md).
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
        require_integer("n", n, 2)
        if refit is not None:
            require_flag("refit", refit)
        require_flag("calibrate", calibrate)
        return Draws(self.model, self._forward("bootstrap", locals() | {"n": int(n)}))


class Model(ABC):
    """What every model can do. ``print(model)`` shows what it made of its data."""

    _target_accept: ClassVar[float]
    _labels: Mapping[str, str] = MappingProxyType({})

    def _labelled(self, labels: Mapping[str, str]) -> Self:
        self._labels = dict(labels)
        return self

    @abstractmethod
    def fit(self, criterion: str = ...) -> Fit: ...

    @abstractmethod
    def without(self, name: str) -> Self: ...

    @abstractmethod
    def _sampled(self, options: nuts.Options, seed: int | None, run: Run) -> Inferred: ...

    @abstractmethod
    def _graph(self, at: Any, options: GraphOptions) -> "pm.Model":
        """`at` is the `Inferred` of one of its fits, or None."""

    @abstractmethod
    def _imported(self, draws: "Imported") -> Inferred: ...

    @abstractmethod
    def _pack(self, inferred: Any) -> "Stored": ...

    @classmethod
    @abstractmethod
    def _unpack(cls, stored: "Stored") -> tuple[Self, Inferred]: ...

    @property
    def _parts(self) -> Mapping[str, "Model"]:
        return {}

    @property
    def _tunes_quickly(self) -> bool:
        """Whether its chains start in coordinates where the posterior is close to a standard normal."""
        return True

    @property
    def _has_exact_graph(self) -> bool:
        return False

    def _graph_apart(self, *, proper: bool = False) -> "pm.Model":
        """The explicit graph, outside any model that the user has open."""
        with import_pymc().Model(model=None):
            return self.to_pymc(proper=proper)

    def _warned(self, inferred: Inferred) -> Inferred:
        for finding in inferred.warnings():
            warn(str(finding))
        return inferred

    def sample(
        self,
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        progress: bool = True,
        *,
        target_accept: float | None = None,
        cores: int | None = None,
        executor: Executor | None = None,
        checkpoint: Folder = None,
        backend: str = "bayestf",
        **pymc_options: Any,
    ) -> Draws:
        """Sample the posterior: NUTS with the curves, scores or states integrated out, then exact draws of those.

        With a link, NUTS moves them too. `Adaptive`, `Weights` and loadings have a Gibbs sampler (docs/timing.md). It
        warns of divergences, of R-hat above 1.01, and of an effective sample size under 400.

        Parameters
        ----------
        draws, tune, chains, seed
            The draws and tuning steps of each chain. They depend on the seed alone. By default `tune` is 500, or
            1,000 for a Gibbs sampler, MARSS or PyMC.
        target_accept
            By default 0.85 for a regression, 0.9 for a functional one and 0.98 for MARSS.
        cores
            How many of this machine's cores the chains may use. By default a long run uses all.
        executor, checkpoint, progress
            As in `Fit.bootstrap`. Each chain is one piece.
        backend, pymc_options
            With ``"pymc"``, `pm.sample` runs on the explicit graph, and is given any further options, such as
            ``nuts_sampler="nutpie"``. That is slower, and gives the same posterior.

        Returns
        -------
        Draws

        Examples
        --------
        >>> bt.example_model().sample(seed=1).curve("soi").shape
        (24, 4)
        """
        if tune is None:
            tune = 500 if backend == "bayestf" and self._tunes_quickly else 1000
        options = nuts.Options.checked(
            draws, tune, chains, self._target_accept if target_accept is None else target_accept
        )
        if cores is not None:
            require_integer("cores", cores, 1)
        run = replace(Run.checked(seed, executor, checkpoint, progress), cores=cores)
        require_choice("backend", backend, ("bayestf", "pymc"))
        if backend == "bayestf" and pymc_options:
            raise BayestfError(f'sample() has no option {next(iter(pymc_options))}=. PyMC\'s need backend="pymc".')
        if backend == "bayestf":
            with working("Sampling", shown=progress):
                return Draws(self, self._warned(self._sampled(options, seed, run)))
        if executor is not None or checkpoint is not None:
            raise BayestfError('executor= and checkpoint= do not go with backend="pymc". PyMC has cores=.')
        usual = options._asdict() | {"random_seed": seed, "progressbar": progress, "compute_convergence_checks": False}
        if cores is not None:
            usual["cores"] = cores
        if "step" in pymc_options or "nuts" in pymc_options:
            del usual["target_accept"]
        return self.from_idata(import_pymc().sample(model=self._graph_apart(), **usual | pymc_options))

    def from_idata(self, idata: Any, *, unrelated: Sequence[str] = ()) -> Draws:
        """Take back any sampler's draws of `to_pymc`, for their curves, windows, report and saving.

        Where they have variables that the graph has not, it was extended. Calls that would leave the extension out,
        such as `predict`, are then refused. So are the draws of another model.

        Parameters
        ----------
        idata
            An `InferenceData` or a `DataTree`, as from `pm.sample`.
        unrelated
            Your own variables that change nothing in the model, such as a `pm.Deterministic` of a sum.

        Returns
        -------
        Draws
        """
        from bayestf.results.extended import Extended
        from bayestf.results.imported import Imported

        imported = Imported(idata, self._graph_apart())
        inferred = self._imported(imported)
        extension = imported.unknown(list(map(str, inferred.groups()["posterior"])), as_list(unrelated))
        return Draws(self, self._warned(Extended(inferred.extended(), extension) if extension else inferred))

    def to_pymc(
        self,
        collapsed: bool = False,
        *,
        at: Fit | None = None,
        exact: bool = False,
        proper: bool = False,
        add: OwnTerm | Mapping[str, OwnTerm] | None = None,
        new: pd.DataFrame | None = None,
        drivers: Mapping[str, pd.DataFrame] | None = None,
    ) -> "pm.Model":
        """The model as a PyMC graph, to extend or to sample yourself (docs/pymc.md).

        The explicit graph has its data as `pm.Data`, and a variable ``linear_predictor``.

        Parameters
        ----------
        collapsed
            Integrate out the coefficients and curves (with a link, by Laplace's method), the ``"scores"`` or the
            ``"states"``. Otherwise each is a random variable, and each curve has its driver's name.
        at
            Hold the hyperparameters at this fit's values. `pm.find_MAP` then gives that fit.
        exact
            For ``vary="multiplicative"``: each series' curve is φ·exp(η), and not its approximation φ·(1 + η).
        proper
            Give what is flat a wide normal prior that is scaled to the data, so that the prior can be drawn from.
        add
            A term of your own: a function that is given the table of rows, in the graph's order, declares any
            variables, and returns what to add to each row's predictor. A hurdle takes one for each part, by name.
        new, drivers
            For a regression: make the graph of these rows, as in `predict`, for `pm.sample_posterior_predictive`.

        Returns
        -------
        pymc.Model
        """
        if exact and (collapsed or not self._has_exact_graph):
            raise BayestfError('exact=True is for the explicit graph of a model with vary="multiplicative".')
        if at is not None and (not isinstance(at, Fit) or at.model is not self):
            raise BayestfError("at= needs a Fit of this model; at.model is the model of a loaded one.")
        require_flag("proper", proper)
        options = GraphOptions(
            collapsed=bool(collapsed), exact=bool(exact), proper=bool(proper), add=add, new=new, drivers=drivers
        )
        if collapsed and (proper or add is not None or options.has_new_rows):
            raise BayestfError("proper=, add=, new= and drivers= are for the explicit graph. Leave out collapsed=.")
        import_pymc()
        return self._graph(None if at is None else at._inferred, options)


def of_one_family(results: Iterable[object]) -> list[Inferred]:
    found = []
    for result in results:
        if not isinstance(result, Result):
            raise BayestfError(f"Results of fit(), sample() or bootstrap() are needed, not {type(result).__name__}.")
        found.append(result._inferred)
    if len({inferred.plain.family for inferred in found}) > 1:
        raise BayestfError("These results are of different kinds of model, and do not compare.")
    return found
