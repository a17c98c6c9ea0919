"""Matérn errors (Fang and Chan): a field for each period, perhaps one that persists, and a nugget."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.forms import Matern
from bayestf.core.hyper import Hyper, reported_values
from bayestf.core.priors import HalfStudentT, LogNormal
from bayestf.engines.regression.covariances.error_model import AR1, ErrorModel, rows_apart
from bayestf.engines.regression.data.panel import Panel
from bayestf.numerics.linalg import LOG_2PI
from bayestf.numerics.solvers.added import AddedSolver
from bayestf.numerics.solvers.base import CovarianceSolver, ErrorValues
from bayestf.numerics.spatial.kriging import ExactKriging, LocalKriging
from bayestf.numerics.spatial.matern import field_variance
from bayestf.numerics.spatial.solvers import (
    BlockPrecision,
    Blocks,
    PersistentField,
    Places,
    SerialFieldSolver,
    SiteCovariance,
)
from bayestf.numerics.spatial.vecchia import Vecchia, VecchiaPrecision

MOST_EXACT = 2_500
"""The rows of a period beyond which the likelihood is approximated."""
NU_LIMITS = (0.1, 40.0)
_FIELD = ("sigma2", "range", "nu", "sigma2_persistent", "range_persistent")


class SpatialErrors(ErrorModel):
    """All but `ar1` are positive, and z holds their logarithms."""

    def __init__(self, panel: Panel, matern: Matern, ar1: bool, scale: float) -> None:
        super().__init__(rows_apart(0 * panel.period, 1), ("",), "independent", scale, ar1=ar1)
        assert panel.design.sites is not None
        self.matern, self.coupled, self.scale = matern, ar1 or matern.persistent, scale
        self.places = Places(panel.design.sites, panel.period, panel.steps, matern.nu)
        if len(self.places.sites) < 4:
            raise BayestfError(
                f"Matérn errors need 4 or more different sites, and there are {len(self.places.sites)}. "
                'Give the sites as series=, with errors="exchangeable".'
            )
        self.spacing = float(np.median(scipy.spatial.KDTree(self.places.sites).query(self.places.sites, [2])[0]))
        """The typical distance from a site to the nearest other one."""
        self.neighbours = matern.neighbours or (50 if len(panel.y) * (1 + 3 * self.coupled) <= 10_000 else 30)
        self.hypers = self._declared()
        self.size = len(self.hypers)
        self._names = [hyper.name for hyper in self.hypers]

    def _declared(self) -> list[Hyper]:
        matern, extent, size = self.matern, self.places.extent, 2 * math.log(self.scale)

        def variance(name: str) -> Hyper:
            return Hyper(name, HalfStudentT(3, self.scale**2), (size - 18, size + 12))

        def field(suffix: str) -> list[Hyper]:
            # The correlation has fallen to about 0.14 at range·√(8ν).
            prior = LogNormal(math.log(0.3 * extent / math.sqrt(8 * (matern.nu or 1.5))), 1.2)
            reach = (math.log(self.spacing / 200), math.log(100 * extent))
            return [variance(f"sigma2{suffix}"), Hyper(f"range{suffix}", prior, reach)]

        nu = Hyper("nu", LogNormal(math.log(1.5), 0.8), (math.log(NU_LIMITS[0]), math.log(NU_LIMITS[1])))
        hypers = field("")
        if matern.nu is None:
            hypers.append(nu)
        if matern.nugget:
            hypers.append(variance("nugget"))
        if matern.persistent:
            hypers += field("_persistent")
        return [*hypers, AR1] if self.ar1 else hypers

    def require_identified(self, panel: Panel, shared_columns: int) -> None:
        periods = len(self.places.steps)
        links = [
            option for option, given in (("ar1=True", self.ar1), ("persistent=True", self.matern.persistent)) if given
        ]
        if links and periods <= len(links):
            raise BayestfError(
                f"Too few periods: {' with '.join(links)} cannot be estimated from {periods}. Give time=."
            )
        if not links and len(np.unique(self.places.cell)) == periods:
            raise BayestfError(
                "Each period has one site, so no two sites are ever compared. Leave out time= if they form one survey."
            )

    def reported(self, z: Array) -> dict[str, float]:
        named = {"sigma2": 0.0, "range": 0.0, "nu": self.matern.nu or 0.0, "nugget": 0.0}
        return named | reported_values(self.hypers, z)

    def values_of(self, named: dict[str, Any]) -> ErrorValues:
        """For natural values by name."""
        named = {"nu": self.matern.nu, "sigma2_persistent": 0.0, "range_persistent": 1.0} | named
        field = np.array([named[name] for name in _FIELD])
        return ErrorValues(np.array([[field[0] + field[3]]]), named.get("ar1", 0.0), named["nugget"], field=field)

    def values(self, z: Array) -> tuple[ErrorValues, Callable[[ErrorValues], Array]]:
        values = self.values_of(self.reported(z))

        def pullback(grad: ErrorValues) -> Array:
            named = dict(zip(_FIELD, grad.field, strict=True))
            named |= {"nugget": grad.replicate * values.replicate, "ar1": grad.serial * (1 - values.serial**2) / 2}
            return np.array([named[name] for name in self._names])

        return values, pullback

    def best_average(self, values: ErrorValues) -> tuple[Array, float]:
        """Signal-to-noise ratios refer to the response's own spread, since the field's variance can run away."""
        return np.ones(1), self.scale**2

    def through_noise(self, grad: ErrorValues, weights: Array, grad_noise: float) -> ErrorValues:
        return grad

    def is_singular(self, values: ErrorValues, tolerance: float = 1e-4) -> bool:
        return field_variance(values) + values.replicate < 1e-7 * self.scale**2

    @cached_property
    def route(self) -> str:
        """ "blocks", "dense" or "grid", which are exact; or "vecchia"."""
        places, sizes = self.places, np.array([rows.shape[1] for rows in self.places.patterns], float)
        rows, sites, periods = float(len(places.period)), float(len(places.sites)), float(len(places.steps))
        costs = {"blocks": sizes.max() ** 3 if (sizes**2).sum() < 6 * MOST_EXACT**2 else np.inf}
        if self.coupled:
            costs, width = {"dense": rows**3}, 30 + sites * self.matern.persistent
            if not self.ar1:
                costs["grid"] = (sizes**3).sum() + 6 * sites**3 + 4 * rows * width * (width + sizes.max())
            elif len(np.unique(places.cell)) == rows:
                width += sites * periods - rows
                costs["grid"] = 15 * (sites**3 + periods**3) + 6 * sites * periods * width * (width + sites + periods)
        route = min(costs, key=costs.__getitem__)
        approximate = costs[route] > MOST_EXACT**3 if self.matern.vecchia is None else self.matern.vecchia
        return "vecchia" if approximate else route

    @cached_property
    def _whole(self) -> Blocks | Vecchia:
        """The route that factors V."""
        rows, count = len(self.places.period), self.neighbours * (1 + self.coupled)
        if self.route == "vecchia":
            limits.require_memory(
                "The Vecchia approximation", rows * (2.0 * count**2 + 500 * count), "Use fewer neighbours."
            )
            return Vecchia(self.places, self.neighbours, coupled=self.coupled)
        pairs = rows**2 if self.coupled else sum(part.shape[1] ** 2 for part in self.places.patterns)
        limits.require_memory("The exact Matérn covariance", 130.0 * pairs, "Give Matern vecchia=True.")
        return Blocks(self.places, coupled=self.coupled)

    @cached_property
    def site_cov(self) -> SiteCovariance:
        limits.require_memory("The sites' covariance", 130.0 * len(self.places.sites) ** 2, "Use fewer sites.")
        return SiteCovariance(self.places)

    @cached_property
    def _passing(self) -> Callable[[Array], CovarianceSolver]:
        return partial(SerialFieldSolver, self.site_cov) if self.ar1 else Blocks(self.places, coupled=False).solver

    def solver(self, data: Array) -> CovarianceSolver:
        if self.route != "grid":
            return self._whole.solver(data)
        if self.matern.persistent:
            return AddedSolver(self._passing, PersistentField(self.site_cov), data)
        return self._passing(data)

    def factor(self, values: ErrorValues) -> BlockPrecision | VecchiaPrecision:
        """What whitens errors, and colours white noise."""
        return self._whole.solver(np.zeros((len(self.places.period), 1))).at(values)

    def simulate(self, values: ErrorValues, rng: np.random.Generator, size: int) -> Array:
        if self.route == "grid":
            return self.site_cov.simulate(values, rng, size)
        return self.factor(values).colour(rng.standard_normal((len(self.places.period), size)))

    def sequential_loglik(self, values: ErrorValues, errors: Array) -> Array:
        """In a single survey it is of each row, given those before it."""
        factor = self.factor(values)
        rows = np.log(factor.diagonal()) - 0.5 * (factor.whiten(errors[:, None])[:, 0] ** 2 + LOG_2PI)
        return np.bincount(self.places.period, rows) if len(self.places.steps) > 1 else rows

    def kriging(self, points: Array, steps: Array) -> ExactKriging | LocalKriging:
        if self.route == "vecchia":
            return LocalKriging(self.places, points, steps, 2 * self.neighbours, coupled=self.coupled)
        return ExactKriging(self.places, points, steps, self._alone, coupled=self.coupled)

    @cached_property
    def _alone(self) -> CovarianceSolver:
        return self.solver(np.zeros((len(self.places.period), 1)))

    def guess(self, residuals: Array) -> dict[str, Any]:
        """Natural values to start from: the best of a few ranges, each at its best scale."""
        matern, noise, nu = self.matern, self.solver(residuals[:, None]), self.matern.nu or 1.0
        shares = {"sigma2": 0.7 / (1 + matern.persistent), "sigma2_persistent": 0.35 * matern.persistent}
        shares["nugget"], found = 0.3 * matern.nugget, []
        for reach in np.geomspace(2 * self.spacing, max(self.places.extent / 2, 4 * self.spacing), 4):
            named = dict.fromkeys(("range", "range_persistent"), reach / math.sqrt(8 * nu))
            named |= {"nu": nu, "ar1": 0.3 * self.ar1}
            try:
                precision = noise.at(self.values_of(named | shares))
            except np.linalg.LinAlgError:
                continue  # without a nugget, long ranges can be singular
            size = max(precision.gram[0, 0] / len(residuals), 1e-6 * self.scale**2)
            named |= {name: share * size for name, share in shares.items()}
            found.append((precision.logdet + len(residuals) * math.log(size), named))
        if not found:
            raise BayestfError("Some sites lie too close together for Matérn errors without a nugget. Use nugget=True.")
        return min(found, key=lambda scored: scored[0])[1]
