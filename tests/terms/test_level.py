"""A normal prior on a curve's level."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayestf as bt
from tests.graphs import evaluate, hyper_point, variables_at
from tests.support import small_model

PRIOR = bt.priors.Normal(0.05, 0.01)


@pytest.mark.sampling
@pytest.mark.parametrize("driver", [{"ends": "free"}, {"ends": "zero"}, {"ends": "free", "shrink": False}])
def test_it_is_the_flat_prior_with_one_more_observation(driver):
    model, flat = small_model(priors={"c_level": PRIOR}, **driver), small_model(**driver)._specification.regression
    regression = model._specification.regression
    z = regression.starts()[0]
    curve, state = regression.curves[0], regression.state(z)

    # The same errors and penalty, in a dense model whose first flat shape has the prior.
    design, basis, where = flat.panel.design.dense(), curve.basis, flat.panel.design.slices["c"]
    cov = (basis.penalized * state.prior[curve.columns]) @ basis.penalized.T + PRIOR.sigma**2 * np.outer(
        *[basis.level] * 2
    )
    proper = np.linalg.svd(np.eye(12) - basis.flat[:, 1:] @ basis.flat[:, 1:].T)[0][:, : 13 - basis.flat.shape[1]]
    precision, errors = np.zeros((design.shape[1],) * 2), np.kron(np.eye(24), state.errors.cov)
    precision[where, where] = proper @ np.linalg.inv(proper.T @ cov @ proper) @ proper.T
    centre = np.append(np.zeros(4), PRIOR.mu * basis.level)
    solved = np.linalg.solve(errors, design).T
    expected = np.linalg.solve(solved @ design + precision, solved @ flat.panel.y + precision @ centre)
    assert_allclose(regression.given(z).latent(), expected, atol=1e-8)

    graph = model.to_pymc()
    point = {name: np.cos(np.arange(own.size)).reshape(own.shape) for name, own in graph.initial_point().items()}
    point |= hyper_point(graph, regression.space, z)
    along = (variables_at(graph, ["c"], point)["c"] - centre[where]) @ proper
    density = stats.multivariate_normal.logpdf(along, cov=proper.T @ cov @ proper)
    assert_allclose(evaluate(graph, graph.logp(graph["c"], jacobian=False), point), density, rtol=1e-7)


@pytest.mark.parametrize("form", [None, bt.Almon(2)])
def test_a_tight_prior_sets_the_total_and_is_saved(form, tmp_path):
    model = small_model(priors={"c_level": bt.priors.Normal(0.05, 1e-5)}, ends="free", form=form)
    fit = bt.load(model.fit().save(tmp_path / "fit.nc"))
    assert fit.total()["estimate"].item() == pytest.approx(12 * 0.05, abs=1e-3)
    assert "c_level ~ Normal(0.05, 1e-05)" in " ".join(str(fit.model).split())
    assert fit.model.without("c").fit().params.index[0].startswith("Intercept")


def test_a_curve_without_a_free_level_has_none():
    with pytest.raises(bt.BayestfError, match="no 'c_level' to put a prior on"):
        small_model(priors={"c_level": PRIOR}, form=bt.Adaptive())
