"""Small models of every family and latent structure, and a dense Laplace approximation to check them against."""

import numpy as np
from scipy import stats
from scipy.special import expit, logsumexp

import bayestf as bt
from tests.oracle import Dense
from tests.support import grouped_tables, small_tables, survey_table
from validation.simulators.counts import drawn, options_of
from validation.simulators.panels import model_of


def with_family(family, data, column="y"):
    eta = data[column] - data[column].mean() - 0.7 * data.get("b", 0)
    return data.assign(**drawn({"weibull": "gamma"}.get(family, family), eta.to_numpy(), np.random.default_rng(5)))


def panel(family, layout="balanced", formula="y ~ b", design=None, **options):
    data, c = grouped_tables(layout) if "|" in formula else small_tables(layout, **{"sd": 0.4} | (design or {}))
    return model_of(with_family(family, data), c, formula, **options_of(family) | options)


def survey(family, layout="changing", formula="y ~ s(east, k=4)", ar1=False, **matern):
    data = with_family(family, survey_table(layout, 12, 3).rename(columns={"x": "east", "y": "north"}), "z")
    return bt.GAM(
        formula, data, time="period", errors=bt.Matern("east", "north", **matern), ar1=ar1, **options_of(family)
    )


CASES = {
    "poisson": lambda: panel("poisson"),
    "no latent errors": lambda: panel("poisson", errors="independent", shrink=False, ends="free"),
    "weighted counts": lambda: panel("negative_binomial", "unbalanced", weights="n"),
    "presence": lambda: panel("binomial", "replicated"),
    "trials": lambda: panel("trials", "unbalanced", errors="unstructured"),
    "gamma": lambda: panel("gamma", weights="n", ar1=True),
    "serial": lambda: panel("poisson", "unbalanced", ar1=True),
    "heavy tails": lambda: panel("student_t", errors="independent"),
    "heavy tails with years": lambda: panel("student_t", weights="n"),
    "weighted replicates": lambda: panel("gaussian", "replicated", errors="diagonal"),
    "random curves": lambda: panel("poisson", vary="smooth", design={"variation": 0.6}),
    "crossed": lambda: panel("trials", "unbalanced", "y ~ b + (1 + age | bird) + (1 | observer)", ar1=True),
    "two groupings": lambda: panel(
        "poisson", "unbalanced", "y ~ (1 + age | bird) + (1 | observer)", errors="independent"
    ),
    "field": lambda: survey("poisson"),
    "repeated sites": lambda: survey("gamma", "repeated", "y ~ east + (1 | boat)", nu=0.5),
    "coupled fields": lambda: survey("binomial", "missing", ar1=True, persistent=True, nu=1.5),
}


def log_density(regression, named, eta):
    design, y = regression.panel.design, regression.panel.y
    w, mean = 1 if design.weights is None else design.weights, np.exp(eta)
    match regression.settings.family:
        case "poisson":
            return w * stats.poisson.logpmf(y, mean)
        case "negative_binomial":
            return w * stats.nbinom.logpmf(y, named["theta"], named["theta"] / (named["theta"] + mean))
        case "binomial":
            return w * stats.binom.logpmf(y, 1 if design.trials is None else design.trials, expit(eta))
        case "event":
            waited = design.trials - y
            return y * stats.expon.logcdf(mean) + waited * stats.expon.logsf(mean)
        case "gamma":
            return stats.gamma.logpdf(y, w * named["shape"], scale=mean / w / named["shape"])
        case "tweedie":
            power, dispersion = named["power"], named["dispersion"] / w
            rate, scale = mean ** (2 - power) / (2 - power) / dispersion, dispersion * (power - 1) * mean ** (power - 1)
            j = np.arange(1, 150)[:, None]
            amounts = stats.gamma.logpdf(np.where(y > 0, y, 1), j * (2 - power) / (power - 1), scale=scale)
            return np.where(y > 0, logsumexp(stats.poisson.logpmf(j, rate) + amounts, axis=0), -rate)
        case "student_t":
            return stats.t.logpdf(y, named["df"], eta, named["scale"] / np.sqrt(w))
        case "gaussian":
            return stats.norm.logpdf(y, eta, named["scale"] / np.sqrt(w))
        case "weibull":
            shape = named["steepness"] * np.sqrt(w)
            return stats.weibull_min.logpdf(y, shape, scale=mean / stats.weibull_min.mean(shape))
    raise KeyError(f"the oracle needs a plain density for {regression.settings.family}")


def dense_laplace(regression, z, start):
    """The restricted and the profile log-likelihood, the latent vector and its pull, by Newton's method."""
    dense, offset, eta = Dense(regression, z), regression.panel.design.offset, start.copy()
    prior, flat = dense.V + dense.X @ dense.K @ dense.X.T, dense.X @ dense.flat
    for _ in range(30):
        around = np.array([log_density(regression, dense.named, eta + 2e-3 * k) for k in range(-2, 3)])
        score, weight = [1, -8, 0, 8, -1] @ around / 24e-3, [1, -16, 30, -16, 1] @ around / 48e-6
        precision = np.linalg.solve(np.eye(len(eta)) + weight[:, None] * prior, np.diag(weight))
        working = eta - offset + score / weight
        alpha = np.linalg.solve(flat.T @ precision @ flat, flat.T @ precision @ working)
        pull = precision @ (working - flat @ alpha)
        eta = offset + flat @ alpha + prior @ pull
    if regression.settings.family == "student_t" and (dense.V.any() or len(eta) < 50):
        df, scale = dense.named["df"], dense.named["scale"]
        weight = regression.panel.design.weights * (df + 1) / (df + 3) / scale**2
    total = np.eye(len(eta)) + weight[:, None] * prior
    profile = around[2].sum() - 0.5 * (pull @ prior @ pull + np.linalg.slogdet(total)[1])
    information = flat.T @ np.linalg.solve(total, weight[:, None] * flat)
    latent = dense.flat @ alpha + dense.K @ dense.X.T @ pull
    return profile - 0.5 * np.linalg.slogdet(information / (2 * np.pi))[1], profile, latent, pull
