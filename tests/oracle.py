"""The dense likelihood that every fast path is checked against."""

import numpy as np
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import bayestf as bt
from bayestf.engines.regression.inference.estimate import objective
from tests.extending.toy_penalty import Wandering
from validation.simulators.surveys import matern


def penalty_matrix(size, ends):
    """A'A, written out row by row."""
    first, last = (-2 if ends[0] == "zero" else 0), size - (0 if ends[1] == "zero" else 2)
    rows = [[{0: 1, 1: -2, 2: 1}.get(j - i, 0) for j in range(size)] for i in range(first, last)]
    return np.array(rows, float).T @ np.array(rows, float)


def impulse_response(numerator, denominator, size):
    response = np.zeros(size)
    for k in range(size):
        response[k] = (numerator[k] if k < len(numerator) else 0) + sum(
            c * response[k - lag] for lag, c in enumerate(denominator, 1) if lag <= k
        )
    return response


def listed(named, name):
    return [value for key, value in named.items() if key.startswith(f"{name}[")]


class Dense:
    """y ~ N(Wα + X·held, V + X K X'), from the panel's raw arrays and the hyperparameters as users see them.

    V is the errors' covariance plus Z G Z'.
    """

    def __init__(self, regression, z):
        self.chosen = regression.settings.chosen
        panel, self.named = regression.panel, regression.space.values(z) | regression.parameters.reported(z)
        self.design, self.chosen, self.X = panel.design, regression.settings.chosen, panel.design.dense()
        size, fixed = self.X.shape[1], len(panel.design.fixed_names)
        self.K, self.held, self.log_prior = np.zeros((size, size)), np.zeros(size), 0.0
        flat, random, normals = [np.eye(size)[:, :fixed]], [], regression.columns.normals
        flat[0] = np.delete(flat[0], list(normals), axis=1)
        for i, prior in normals.items():
            self.K[i, i], self.held[i] = prior.sigma**2, prior.mu
        for block, where in zip(panel.design.terms, panel.design.slices.values(), strict=True):
            cov, level = self.prior_of(block)
            form, vary = getattr(block, "form", None), getattr(block, "vary", None)
            if isinstance(form, bt.Rational):
                self.held[where] = self._rational(block)
            elif vary == "multiplicative":
                self.held[where] = regression.given(z).latent()[where]
                self.log_prior += partly_flat_density(self.held[where], cov, level)
            else:
                self.K[where, where] = cov
                flat.append(np.eye(size)[:, where] @ level)
            if vary:
                columns = block.columns.dense() - block.columns.dense().mean(axis=0)
                random.append((panel.design.series, columns, self._variation(block, columns, self.held[where])))
        kept = [term.term for term in regression.effects]
        random += [(b.level, b.columns, self._effects_cov(b)) for b in panel.design.effects if b.term in kept]
        self.flat, self.y = np.hstack(flat), panel.y - panel.design.offset - self.X @ self.held
        blocks = [columns * (level == k)[:, None] for level, columns, _ in random for k in range(level.max() + 1)]
        self.Z = np.hstack([np.zeros((len(self.y), 0)), *blocks])
        covs = [cov for level, _, cov in random for _ in range(level.max() + 1)]
        self.G = scipy.linalg.block_diag(np.zeros((0, 0)), *covs)
        self.errors = self._errors(regression, z)
        self.V = self.errors + self.Z @ self.G @ self.Z.T

    def _errors(self, regression, z):
        panel, named = regression.panel, self.named
        series, time = panel.design.series, panel.steps[panel.period]
        lags = np.abs(time[:, None] - time)
        if regression.spatial:
            return self.field(panel.design.sites, time, panel.design.sites, time) + named["nugget"] * np.eye(len(time))
        omega = self._omega(type(regression.errors.structure).__name__, panel.series_labels)
        if regression.settings.apart:
            return np.diag(omega.diagonal()[series])
        if regression.errors.arma:
            weights = impulse_response([1, *listed(named, "ma")], listed(named, "ar"), 3000)
            return named["sigma_innovation"] ** 2 * np.correlate(weights, weights, "full")[2999:][lags]
        replicate = named.get("sigma_replicate", 0.0) ** 2
        shared = 1 / np.linalg.inv(omega).sum() if "ar1_shared" in named else 0.0
        own = (omega - shared)[series][:, series] * named.get("ar1", 0.0) ** lags
        return own + shared * named.get("ar1_shared", 0.0) ** lags + replicate * np.eye(len(time))

    def _omega(self, structure, labels):
        named, apart = self.named, np.abs(np.subtract.outer(range(len(labels)), range(len(labels))))

        def with_own_variances():
            sd = np.array([named[f"sigma[{label}]"] for label in labels])
            upper = np.array([[named.get(f"corr[{a}, {b}]", 0) for b in labels] for a in labels])
            return np.outer(sd, sd) * (upper + upper.T + (apart == 0))

        return {
            "Absent": lambda: 0.0 * apart,
            "Shared": lambda: np.full(apart.shape, named["sigma_period"] ** 2),
            "Independent": lambda: named["sigma"] ** 2 * (apart == 0),
            "Exchangeable": lambda: named["sigma"] ** 2 * np.where(apart, named["rho"], 1),
            "Chain": lambda: named["sigma"] ** 2 * named["neighbours"] ** apart,
            "Diagonal": with_own_variances,
            "Unstructured": with_own_variances,
        }[structure]()

    def field(self, points, times, other_points, other_times):
        named, distances = self.named, cdist(points, other_points)
        carry = named.get("ar1", 0.0) ** np.abs(times[:, None] - other_times)
        lasting = named.get("sigma2_persistent", 0) * matern(distances, named.get("range_persistent", 1), named["nu"])
        return named["sigma2"] * carry * matern(distances, named["range"], named["nu"]) + lasting

    def prior_of(self, block):
        """The covariance of the curve's penalized part, and the basis of its flat part."""
        count, named = len(block.labels), self.named
        if hasattr(block, "shapes"):
            return self._prior_of_part(block) / named[f"{block.name}_smoothing"], np.zeros((count, 0))
        if hasattr(block, "spline"):
            roughness = block.spline.roughness
            if block.spline.across is not None:
                roughness = roughness + (named[f"{block.name}_balance"] - 1) * block.spline.across
            cov = np.linalg.pinv(np.diag(roughness))
            flat = np.eye(count)[:, roughness == 0]
            if shapes := self.chosen.get(f"{block.name}_unpenalized"):
                flat = np.linalg.qr(np.hstack([flat, np.eye(count)[:, roughness > 0] @ np.transpose(shapes)])).Q
                across = np.eye(count) - flat @ flat.T
                cov = across @ cov @ across
            return cov / named[f"{block.name}_smoothing"], flat
        if isinstance(block.form, bt.Rational):
            return None, None
        if isinstance(block.form, Wandering):
            decay = scipy.linalg.toeplitz(np.exp(-np.arange(count) / named[f"{block.name}_reach"]))
            cov = decay + named[f"{block.name}_jitter"] * np.eye(count)
            return cov / named[f"{block.name}_smoothing"], np.zeros((count, 0))
        if isinstance(block.form, bt.Almon):
            powers = np.vander(np.arange(count) / count, block.form.degree + 1)
            return np.zeros((count, count)), np.linalg.qr(powers).Q
        assert isinstance(block.form, bt.Surface | None), "the oracle needs a plain formula for this form"
        penalty, free = penalty_matrix(count, block.ends), block.ends == ("free", "free")
        if block.shrinks:
            cov = np.linalg.inv(penalty + named[f"{block.name}_length"] ** -4 * np.eye(count))
            level = np.ones((count, 1)) if free else np.linalg.solve(penalty, np.ones((count, 1)))
            level /= np.linalg.norm(level)
            cov -= free * level @ level.T @ cov
        else:
            cov, level = np.linalg.pinv(penalty, 1e-12), np.linalg.eigh(penalty)[1][:, : 2 * free]
        return cov / named[f"{block.name}_smoothing"], level

    def _prior_of_part(self, part):
        """The product of the two margins' precisions, or for mgcv's surface, their sum."""
        in_position = part.shapes.T @ penalty_matrix(len(part.shapes), self.design.term(part.driver).ends) @ part.shapes
        in_value, same = np.diag(part.spline.roughness), np.eye(len(in_position))
        if balance := self.named.get(f"{part.name}_balance"):
            return np.linalg.inv(np.kron(same, in_value) + balance * np.kron(in_position, np.eye(len(in_value))))
        return np.linalg.inv(np.kron(in_position + self.named[f"{part.name}_length"] ** -4 * same, in_value))

    def _rational(self, block):
        numerator = [0] * block.form.delay + listed(self.named, f"{block.name}_numerator")
        denominator = listed(self.named, f"{block.name}_denominator")
        return impulse_response(numerator, denominator, max(block.lags) + 1)[list(block.lags)]

    def _variation(self, block, columns, curve):
        count, series = len(block.labels), self.design.series
        own = {key.rpartition("_")[2]: value for key, value in self.named.items() if f"{block.name}_vary_" in key}
        if block.vary == "multiplicative":
            return own["cv"] ** 2 * np.diag(curve**2)
        shape = {
            "identity": lambda: np.eye(count),
            "smooth": lambda: np.linalg.inv(self._precision_of_departures(block, own["length"])),
            "ar1": lambda: scipy.linalg.toeplitz(own["ar1"] ** np.arange(count)),
            "diagonal": lambda: np.diag(own["ratio"] ** 2),
            "general": lambda: own["loadings"].reshape(count, -1) @ own["loadings"].reshape(count, -1).T,
        }[block.vary]()
        within = columns - np.array([columns[series == s].mean(axis=0) for s in series])
        return shape * own["sd"] ** 2 / np.mean(np.sum(within @ shape * within, axis=1))

    def _precision_of_departures(self, block, length):
        def shrunk(penalty):
            return penalty + length**-4 * np.eye(len(penalty))

        if hasattr(block, "shapes"):
            differences = penalty_matrix(len(block.shapes), self.design.term(block.driver).ends)
            return np.kron(shrunk(block.shapes.T @ differences @ block.shapes), np.diag(block.spline.roughness))
        if hasattr(block, "spline"):
            return shrunk(np.diag(block.spline.roughness / block.spline.roughness.max()))
        return shrunk(penalty_matrix(len(block.labels), block.ends))

    def _effects_cov(self, block):
        def entry(a, b):
            pair = (self.named.get(f"{block.group}_corr[{x}, {y}]", 0) for x, y in ((a, b), (b, a)))
            return self.named[f"{block.group}_sd[{a}]"] * self.named[f"{block.group}_sd[{b}]"] * (sum(pair) + (a == b))

        return np.array([[entry(a, b) for b in block.names] for a in block.names])

    def logliks(self, rows=slice(None)):
        """The restricted log-likelihood, and the profile one."""
        X, y = self.X[rows], self.y[rows]
        total, W = self.V[rows][:, rows] + X @ self.K @ X.T, X @ self.flat
        information = W.T @ np.linalg.solve(total, W)
        r = y - W @ np.linalg.solve(information, W.T @ np.linalg.solve(total, y))
        profile = -0.5 * (np.linalg.slogdet(2 * np.pi * total)[1] + r @ np.linalg.solve(total, r))
        return profile - 0.5 * np.linalg.slogdet(information / (2 * np.pi))[1], profile

    def posterior(self):
        """The mean, the Bayesian covariance and the frequentist one."""
        smoother, cov = kriging(self.X, self.K, self.flat, self.V)
        return self.held + smoother @ self.y, cov, smoother @ self.V @ smoother.T

    def joint_posterior(self):
        """The mean and covariance of the latent vector followed by the random effects."""
        flat = np.pad(self.flat, ((0, len(self.G)), (0, 0)))
        smoother, cov = kriging(np.hstack([self.X, self.Z]), scipy.linalg.block_diag(self.K, self.G), flat, self.errors)
        return np.pad(self.held, (0, len(self.G))) + smoother @ self.y, cov


def kriging(X, K, flat, V):
    """Universal kriging: the map from y to the posterior mean, and the posterior covariance."""
    inverse, W = np.linalg.inv(V + X @ K @ X.T), X @ flat
    flat_cov, gain = np.linalg.inv(W.T @ inverse @ W), K @ X.T @ inverse
    rest = flat - gain @ W
    return gain + rest @ flat_cov @ W.T @ inverse, K - gain @ X @ K + rest @ flat_cov @ rest.T


def partly_flat_density(value, cov, flat):
    """The log density of flat·γ + N(0, cov), integrated over γ, for orthonormal columns `flat`."""
    rest = scipy.linalg.null_space(flat.T) if flat.size else np.eye(len(value))
    return multivariate_normal.logpdf(value @ rest, cov=rest.T @ cov @ rest)


def finite_difference(function, z, step=1e-5):
    return np.array([(function(z + h) - function(z - h)) / (2 * step) for h in step * np.eye(len(z))])


def somewhere(model):
    regression = model._specification.regression
    return regression, regression.starts()[0] + 0.3 * np.random.default_rng(3).standard_normal(regression.space.size)


def assert_gradients(regression, z, *more):
    for function in (regression.log_marginal, objective(regression, "reml"), objective(regression, "ml"), *more):
        assert_allclose(function(z)[1], finite_difference(lambda p, f=function: f(p)[0], z), atol=2e-6, rtol=1e-6)


def assert_matches_oracle(model):
    regression, z = somewhere(model)
    dense, fit = Dense(regression, z), regression.given(z)
    assert_allclose([regression.log_marginal(z)[0], regression.log_profile(z)[0]], dense.logliks(), atol=1e-7)
    for ours, theirs in zip((fit.latent(), *fit.latent_cov()), dense.posterior(), strict=True):
        assert_allclose(ours, theirs, atol=1e-7 * np.abs(theirs).max())
    assert_gradients(regression, z)
