"""The way between a result's draws and those of its explicit graph, in ArviZ's groups."""

import copy
from collections.abc import Collection, Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing, warn
from bayestf.core.graph_options import ADDED, DEPENDENT, KEY, PROPER
from bayestf.core.records import Sample
from bayestf.engines.datasets import DRAWS, group_of
from bayestf.inference import nuts
from bayestf.io.columns import label


def _dimensions(graph: pm.Model, name: str, ndim: int) -> tuple[str, ...]:
    return tuple(graph.named_vars_to_dims.get(name) or (f"{name}_dim_{i}" for i in range(ndim)))


def _dataset(graph: pm.Model, arrays: Mapping[str, Array], lead: tuple[str, ...] = ()) -> xr.Dataset:
    found = xr.Dataset(
        {name: ((*lead, *_dimensions(graph, name, own.ndim - len(lead))), own) for name, own in arrays.items()}
    )
    return found.assign_coords({name: np.array(graph.coords[name]) for name in found.dims if name in graph.coords})


def observed_data(graph: pm.Model) -> dict[str, Any]:
    """The `pm.Data` of each observed variable that has one. PyMC may have wrapped it in a cast."""
    values = {own.name: graph.rvs_to_values[own] for own in graph.observed_RVs}
    values = {name: own.owner.inputs[0] if own.owner else own for name, own in values.items()}
    return {name: own for name, own in values.items() if own in graph.data_vars}


def _keys(graph: pm.Model) -> dict[str, str]:
    return {name: labels[0] for name, labels in graph.coords.items() if name.endswith(KEY)}


def with_graph_groups(
    groups: dict[str, xr.Dataset], graph: pm.Model, draws: Mapping[str, Array]
) -> dict[str, xr.Dataset]:
    """With the graph's data, and with its free variables from `draws` where the posterior lacks them."""
    posterior, observed = groups["posterior"], observed_data(graph)
    wanted = [variable.name for variable in graph.free_RVs]
    added = {name: draws[name] for name in wanted if name in draws and name not in posterior}
    if lacking := [name for name in wanted if name not in posterior and name not in added]:
        warn(
            f"idata lacks {listing(lacking, 4)}, which PyMC would draw from the prior. Predict with predict(), "
            "draws() or simulate(). (The scores of a large field would take minutes to draw, and files of formats 1 "
            "and 2 lack the parts of a sampled curve.)"
        )
    more = _dataset(graph, added, DRAWS)
    posterior = posterior.merge(more, compat="override", join="override").assign_coords(
        {name: [key] for name, key in _keys(graph).items()}
    )
    constants = {own.name: own.get_value() for own in graph.data_vars if own not in observed.values()}
    seen = _dataset(graph, {name: own.get_value() for name, own in observed.items()})
    others = [name for name in seen.data_vars if name not in groups["observed_data"]]
    return groups | {
        "posterior": posterior,
        "constant_data": _dataset(graph, constants),
        "observed_data": groups["observed_data"].merge(seen[others], compat="override", join="override"),
    }


def _in_order(graph: pm.Model, name: str, values: xr.DataArray) -> Array:
    """The values of one of the graph's variables, with its axes and its labels in the graph's order."""
    lead = [dim for dim in DRAWS if dim in values.dims]
    axes = _dimensions(graph, name, values.ndim - len(lead))
    dims = [axis if axis in values.dims else axis.replace("::", "_") for axis in axes]
    values = values.transpose(*lead, *dims) if {*lead, *dims} == set(values.dims) else values
    for dim, axis in zip(dims, axes, strict=True):
        if dim not in values.indexes:
            continue
        if graph.coords.get(axis) is None:
            values = values.sortby(dim)  # it is numbered
            continue
        theirs, ours = (pd.Index(map(label, labels)) for labels in (values.indexes[dim], graph.coords[axis]))
        if theirs.equals(ours):
            continue
        if theirs.has_duplicates or set(theirs) != set(ours):
            raise BayestfError(
                f"The labels of {values.name!r} along {dim!r} ({listing(theirs, 3)}) are not the model's "
                f"({listing(ours, 3)}). Keep all of them, as they are. Their order does not matter."
            )
        values = values.isel({dim: theirs.get_indexer(ours)})
    return values.to_numpy()


def _of_same_draws(stats: xr.Dataset, posterior: xr.Dataset) -> xr.Dataset:
    """The sampler's statistics for the posterior's own chains and draws, which may have been thinned or reordered."""
    for dim in DRAWS:
        if dim in stats.indexes and dim in posterior.indexes and stats.indexes[dim].is_unique:
            places = stats.indexes[dim].get_indexer(posterior.indexes[dim])
            stats = stats.isel({dim: places}) if (places >= 0).all() else stats
    return stats.transpose(*DRAWS, ..., missing_dims="ignore")


class Imported:
    """Some sampler's draws of `graph`, or of a user's extension of it. Those of any other model are refused."""

    def __init__(self, idata: Any, graph: pm.Model) -> None:
        posterior = group_of(idata, "posterior")
        if posterior is None or not set(DRAWS) <= set(posterior.dims):
            raise BayestfError(
                f"from_idata needs a posterior as pm.sample returns it, and this {type(idata).__name__} has none."
            )
        self._posterior, self._graph, self._prefix = posterior, graph, ""
        self._stats = _of_same_draws(group_of(idata, "sample_stats") or xr.Dataset(), posterior)
        self.shape = (posterior.sizes["chain"], posterior.sizes["draw"])
        if self.shape[0] * self.shape[1] < 10:
            raise BayestfError(f"from_idata needs at least 10 draws, and these are {self.shape[0] * self.shape[1]}.")
        self._require_same_model()
        self._require_same_data(idata)
        self._observed = set(group_of(idata, "observed_data") or ())
        self.is_entangled = any(DEPENDENT in str(name) for name in posterior)
        """Whether an extension may bear on the graph's own variables, so that LOO cannot integrate them out."""

    def _require_same_model(self) -> None:
        for name, key in _keys(self._graph).items():
            if name not in self._posterior.coords:
                raise BayestfError(
                    "These draws are not of this model's explicit graph: they lack its mark, mean_linear_predictor. "
                    "Sample to_pymc() without collapsed=, and keep all its variables."
                )
            theirs = str(self._posterior[name].item())
            if theirs.removesuffix(PROPER) != key:
                raise BayestfError(
                    "These draws are of another model: its data, terms, errors or priors differ. Call from_idata on "
                    "the model whose to_pymc() was sampled."
                )
            self._proper = theirs.endswith(PROPER)

    def _require_same_data(self, idata: Any) -> None:
        observed = observed_data(self._graph)
        ours = {own.name: own for own in self._graph.data_vars} | observed
        for group in filter(None, (group_of(idata, name) for name in ("constant_data", "observed_data"))):
            for name in set(group.data_vars) & set(ours):
                own = ours[name].get_value().ravel()
                if name in observed and group[name].size != own.size:
                    continue  # our own idata has the response as the user's table does, gaps included
                theirs = _in_order(self._graph, str(name), group[name]).ravel()
                if name in observed:
                    theirs, own = np.sort(theirs), np.sort(own)  # it may be laid out as the user's table is
                if theirs.shape != own.shape or not np.allclose(theirs, own, equal_nan=True):
                    raise BayestfError(f"These draws are of another model: its {name!r} was changed before sampling.")

    @property
    def has_added_term(self) -> bool:
        return any(ADDED in str(name) for name in self._posterior)

    def added(self, shape: tuple[int, ...]) -> Array:
        """The draws of the term of `add=`, which has this shape. Without one they are zero."""
        return np.broadcast_to(0.0, (*self.shape, *shape)) if (term := self.get(ADDED)) is None else term

    def has_other_data(self, known: Collection[Hashable]) -> bool:
        """Whether something was observed that neither the graph nor `known` has."""
        return bool(self._observed - {*known, *self._graph.named_vars})

    def part(self, name: str) -> Self:
        other = copy.copy(self)
        other._prefix = name
        return other

    def get(self, name: str) -> Array | None:
        """(chain, draw, ...)"""
        spellings = [f"{self._prefix}::{name}", f"{self._prefix}_{name}"] if self._prefix else [name]
        present = [self._posterior[own].transpose(*DRAWS, ...) for own in spellings if own in self._posterior]
        found = _in_order(self._graph, spellings[0], present[0]) if present else None
        if found is not None and not np.isfinite(found).all():
            raise BayestfError(f"Some draws of {name!r} are not finite. Did the sampler finish?")
        return found

    def take(self, name: str) -> Array:
        if (values := self.get(name)) is None:
            raise BayestfError(f"These draws lack {name!r}. Sample to_pymc() without at=, and keep all its variables.")
        return values

    def joined(self, names: Collection[str]) -> Array:
        """These variables end to end: (chain, draw, size)."""
        parts = [self.take(name).reshape(*self.shape, -1) for name in names]
        return np.concatenate([np.empty((*self.shape, 0)), *parts], axis=2)

    def sample(self, hyper: Array, latent: Array, identified: Array) -> Sample:
        stats = {str(name): own.to_numpy() for name, own in self._stats.items() if own.dims == DRAWS}
        stats = {name: own for name, own in stats.items() if own.shape == self.shape and own.dtype.kind in "bif"}
        stats.setdefault("diverging", np.zeros(self.shape, bool))
        prefix = f"{self._prefix}::" if self._prefix else ""
        names = [own.name.removeprefix(prefix) for own in self._graph.free_RVs if own.name.startswith(prefix)]
        free = {name: values for name in names if (values := self.get(name)) is not None}
        found = Sample("pymc", hyper, latent, stats=stats, free=free, proper=self._proper)
        return nuts.diagnosed(found, identified)

    def unknown(self, known: Collection[str], unrelated: Collection[str]) -> xr.Dataset:
        """The variables that neither the graph nor `known` has, less those that the user vouches for."""
        if strangers := [name for name in unrelated if name not in self._posterior or ADDED in name]:
            raise BayestfError(f"unrelated= must name variables of your own in these draws, not {strangers[0]!r}.")
        ours = {*known, *unrelated, *self._graph.named_vars, *(own.name for own in self._graph.value_vars)}
        # Some samplers also keep each variable on its unconstrained scale, as "sigma_log__".
        names = [name for name in map(str, self._posterior) if name not in ours and not name.endswith("__")]
        return self._posterior[names].transpose(*DRAWS, ..., missing_dims="ignore")
