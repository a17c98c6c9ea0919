"""Draws of the explicit graph's free variables, from a posterior that was sampled without them."""

from functools import partial

import numpy as np
import scipy.linalg
from scipy.spatial.distance import pdist

from bayestf.core.arrays import Array
from bayestf.core.hyper import free_values
from bayestf.core.records import Sample, is_explicit
from bayestf.engines.regression.covariances.spatial import SpatialErrors
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.generalized.latent_effects import LatentErrors
from bayestf.engines.regression.generalized.model import Generalized
from bayestf.engines.regression.graphs.field import JITTER, correlation_matrix
from bayestf.engines.regression.model.variables import latent_scores
from bayestf.inference.runs import each_draw
from bayestf.numerics.spatial.matern import Correlation

_MOST_WORK = 3e11
"""Draws times the cubed size of the field's blocks: about a minute."""


def graph_draws(fitted: Fitted) -> dict[str, Array]:
    model, sample = fitted.model, fitted.sample
    assert sample is not None
    if is_explicit(sample):
        return sample.free
    found = sample.free | free_values(model.space, sample.hyper) | latent_scores(model, sample)

    rows = len(model.panel.y)
    if model.spatial and (model.distribution or model.spatial.matern.nugget):
        found |= _field_draws(fitted, model.spatial, sample)
    elif isinstance(model, Generalized) and model.errors_alone.components:
        assert isinstance(model.errors, LatentErrors)
        found |= each_draw(partial(_error_scores, model.errors), sample.hyper, sample.latent[..., -rows:])
    return found


def _error_scores(errors: LatentErrors, rng: np.random.Generator, z: Array, of_rows: Array) -> dict[str, Array]:
    """The errors of cells that have no row are drawn given the others."""
    layout, values = errors.layout, errors.values(z)[0]
    size = layout.n_series if errors.of_cells else 1
    cells = np.full((len(layout.steps), size), np.nan)
    cells[layout.period, layout.series if errors.of_cells else 0] = of_rows
    cov, (t, s) = values.cov[:size, :size], np.nonzero(np.isnan(cells))
    if len(t):
        in_time, across = (
            np.linalg.inv(values.serial ** np.abs(layout.steps[:, None] - layout.steps)),
            np.linalg.inv(cov),
        )
        root = np.linalg.cholesky(in_time[np.ix_(t, t)] * across[np.ix_(s, s)])
        pull = -(in_time @ np.nan_to_num(cells) @ across)[t, s]
        cells[t, s] = scipy.linalg.cho_solve((root, True), pull + root @ rng.standard_normal(len(t)))
    return {"error_scores": np.linalg.solve(np.linalg.cholesky(cov), cells.T).T}


def _field_draws(fitted: Fitted, errors: SpatialErrors, sample: Sample) -> dict[str, Array]:
    model, period = fitted.model, errors.places.period
    sizes = np.array([len(period)] if errors.coupled else np.bincount(period), float)
    if sample.hyper[..., 0].size * (sizes**3).sum() > _MOST_WORK:
        return {}
    if model.distribution:
        of_rows = sample.latent[..., -len(period) :]
    else:
        design, random = model.panel.design, model.grouping_matrices
        of_rows = model.panel.y - design.offset - fitted.applied(fitted.draws, design.dense(), random)
    job = partial(_FieldScores(errors), has_nugget_scores=bool(model.distribution))
    return each_draw(job, sample.hyper, of_rows.reshape(*sample.hyper.shape[:2], -1))


class _FieldScores:
    """One draw of the scores in `field_variable`, given each row's field plus its nugget."""

    def __init__(self, errors: SpatialErrors) -> None:
        self._errors, places = errors, errors.places
        self._blocks = [np.arange(len(places.period))] if errors.ar1 else [r for own in places.patterns for r in own]
        self._correlations: dict[bytes, Correlation] = {}

    def _root(self, sites: Array, named: dict[str, float], suffix: str = "") -> Array:
        places = self._errors.places
        if len(sites) == 1:
            return np.sqrt([[named[f"sigma2{suffix}"]]])
        if (key := sites.tobytes()) not in self._correlations:
            self._correlations[key] = Correlation(pdist(places.sites[sites]), places.nu, places.extent)
        matrix = correlation_matrix(self._correlations[key], named[f"range{suffix}"], named["nu"])
        return np.sqrt(named[f"sigma2{suffix}"]) * np.linalg.cholesky(matrix)

    def _loadings(self, rows: Array, named: dict[str, float]) -> Array:
        """From the scores of a block's field to its rows."""
        places = self._errors.places
        if not self._errors.ar1:
            sites, site = np.unique(places.site[rows], return_inverse=True)
            return self._root(sites, named)[site]
        in_time = np.linalg.cholesky(named["ar1"] ** np.abs(places.steps[:, None] - places.steps))[places.period]
        across = self._root(np.arange(len(places.sites)), named)[places.site]
        return (in_time[:, :, None] * across[:, None]).reshape(len(rows), -1)

    def __call__(self, rng: np.random.Generator, z: Array, of_rows: Array, has_nugget_scores: bool) -> dict[str, Array]:
        errors, places, named = self._errors, self._errors.places, self._errors.reported(z)
        blocks = [(rows, self._loadings(rows, named)) for rows in sorted(self._blocks, key=lambda rows: rows[0])]
        if errors.matern.persistent:
            lasting = self._root(np.arange(len(places.sites)), named, "_persistent")[places.site]
            whole = np.hstack([scipy.linalg.block_diag(*(own for _, own in blocks)), lasting])
            blocks = [(np.arange(len(of_rows)), whole)]

        nugget, scores, noise = named["nugget"] or JITTER * named["sigma2"], [], []
        for rows, loadings in blocks:
            prior, own = rng.standard_normal(loadings.shape[1]), rng.standard_normal(len(rows))
            missed = of_rows[rows] - loadings @ prior - np.sqrt(nugget) * own
            pull = np.linalg.solve(loadings @ loadings.T + nugget * np.eye(len(rows)), missed)
            scores.append(prior + pull @ loadings)
            noise.append(own + np.sqrt(nugget) * pull)

        field, found = np.concatenate(scores), {}
        if errors.matern.persistent:
            field, found["persistent_field_scores"] = np.split(field, [-len(places.sites)])
        if has_nugget_scores and errors.matern.nugget:
            found["nugget_scores"] = np.concatenate(noise)
        return found | {"field_scores": field.reshape(len(places.steps), -1) if errors.ar1 else field}
