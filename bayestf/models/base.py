"""`Model`: what every model can do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from bayestf.core import limits
from bayestf.core.errors import BayestfError, require_choice, require_flag, require_integer, warn
from bayestf.core.graph_options import IN_LOGLIK, GraphOptions, OwnTerm
from bayestf.core.imports import import_pymc
from bayestf.core.interrupts import interruptible
from bayestf.core.progress import in_progress
from bayestf.inference import nuts
from bayestf.inference.runs import Folder, Run
from bayestf.io.table import as_list
from bayestf.results.result import Draws, Fit
from bayestf.results.support import AnyEngine

if TYPE_CHECKING:
    import pymc as pm

    from bayestf.engines.imported import Imported
    from bayestf.engines.storage import Stored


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
    def _sampled(self, options: nuts.Options, seed: int | None, run: Run) -> AnyEngine: ...

    @abstractmethod
    def _graph(self, at: Any, options: GraphOptions) -> "pm.Model":
        """`at` is the `Engine` of one of its fits, or None."""

    @abstractmethod
    def _imported(self, draws: "Imported") -> AnyEngine: ...

    @abstractmethod
    def _pack(self, engine: Any) -> "Stored": ...

    @classmethod
    @abstractmethod
    def _unpack(cls, stored: "Stored") -> tuple[Self, AnyEngine]: ...

    @property
    def _parts(self) -> Mapping[str, "Model"]:
        return {}

    @property
    def _samples_in_seconds(self) -> bool:
        return False

    @property
    def _tunes_quickly(self) -> bool:
        """Whether its chains start in coordinates where the posterior is close to a standard normal."""
        return True

    @property
    def _traps_jittered_chains(self) -> bool:
        """Whether a chain that PyMC starts at random on the explicit graph may never reach the posterior."""
        return False

    @property
    def _has_exact_graph(self) -> bool:
        return False

    def _graph_apart(self, *, proper: bool = False) -> "pm.Model":
        """The explicit graph, outside any model that the user has open."""
        with import_pymc().Model(model=None):
            return self.to_pymc(proper=proper)

    def _warned(self, engine: AnyEngine) -> AnyEngine:
        for finding in engine.warnings():
            warn(str(finding))
        return engine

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

        With a link, NUTS moves them too. `Adaptive`, `Weights` and loadings have a Gibbs sampler
        (docs/reference/timing.md), which under a family rests on Laplace's approximation. `Draws.kind` says which ran.
        It warns of divergences, of R-hat above 1.01, and of an effective sample size under 400.

        Parameters
        ----------
        draws, tune, chains, seed
            The draws and tuning steps of each chain. They depend on the seed alone. By default `tune` is 500, or
            1,000 for a Gibbs sampler, MARSS or PyMC.
        target_accept
            By default 0.85 for a regression, 0.9 for a functional one and 0.98 for MARSS. With a link and more than 40
            latent values, NUTS aims at a power of it, which keeps the step size (docs/performance.md).
        cores
            How many of this machine's cores the chains may use. By default a long run uses all.
        executor, checkpoint, progress
            As in `Fit.bootstrap`. Each chain is one piece.
        backend, pymc_options
            With ``"pymc"``, `pm.sample` runs on the explicit graph, and is given any further options, such as
            ``nuts_sampler="nutpie"``. That is slower. Its posterior is the same, except that it never needs Laplace's
            approximation.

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
            require_integer("cores", cores, 1, limits.CORES)
        run = replace(Run.checked(seed, executor, checkpoint, progress), cores=cores)
        require_choice("backend", backend, ("bayestf", "pymc"))
        if backend == "bayestf" and pymc_options:
            raise BayestfError(f'sample() has no option {next(iter(pymc_options))}=. PyMC\'s need backend="pymc".')
        if backend == "bayestf":
            with in_progress("Sampling", shown=progress):
                return Draws(self, self._warned(self._sampled(options, seed, run)))
        if executor is not None or checkpoint is not None:
            raise BayestfError('executor= and checkpoint= do not go with backend="pymc". PyMC has cores=.')
        usual = options._asdict() | {"random_seed": seed, "progressbar": progress, "compute_convergence_checks": False}
        if cores is not None:
            usual["cores"] = cores
        if "step" in pymc_options or "nuts" in pymc_options:
            del usual["target_accept"]
        elif self._traps_jittered_chains and pymc_options.get("nuts_sampler", "pymc") == "pymc":
            usual["init"] = "adapt_diag"
        with interruptible():
            idata = import_pymc().sample(model=self._graph_apart(), **usual | pymc_options)
        _require_all_draws(idata, options)
        return self.from_idata(idata)

    @in_progress("Reading the draws")
    def from_idata(self, idata: Any, *, unrelated: Sequence[str] = ()) -> Draws:
        """Take back any sampler's draws of `to_pymc`, for their curves, windows, report and saving.

        Where they have variables that the graph has not, it was extended. Calls that would leave the extension out,
        such as `predict`, are then refused. So are the draws of another model. `compare` allows for the extension.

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
        from bayestf.engines.imported import Imported

        imported = Imported(idata, self._graph_apart())
        engine = self._imported(imported)
        groups = engine.groups()
        extension = imported.unknown(list(map(str, groups["posterior"])), as_list(unrelated))
        if imported.has_other_data(groups["observed_data"]) or (extension and not imported.has_added_term):
            imported.is_entangled = True
            engine = self._imported(imported)
        if extension:
            engine = engine.with_posterior(extension=extension.assign_attrs({IN_LOGLIK: 1}))
        return Draws(self, self._warned(engine))

    @in_progress("Building the graph")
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
        """The model as a PyMC graph, to extend or to sample yourself (docs/reference/pymc.md).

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
        return self._graph(None if at is None else at._engine, options)


def _require_all_draws(idata: Any, options: nuts.Options) -> None:
    """`pm.sample` returns fewer only after an interrupt, which may come from a callback or another handler."""
    posterior = getattr(idata, "posterior", None)
    if posterior is not None and posterior.sizes["chain"] * posterior.sizes["draw"] < options.chains * options.draws:
        raise KeyboardInterrupt
