"""The filter, the smoother and their gradients, against one dense Gaussian."""

import numpy as np
import pytest

from bayestf.engines.statespace.model.statespace import CollapsedStateSpace
from tests.engines.statespace.oracle import Joint, random_model


def by_step(table, column):
    return table[column].unstack(0).to_numpy().ravel()


@pytest.mark.parametrize("seed", range(16))
def test_random_models_equal_the_dense_gaussian(seed):
    fit, data = random_model(seed)
    joint, steps = Joint(fit, *data), len(data[0])
    assert fit.loglik == pytest.approx(joint.loglik(), abs=1e-7)
    mean, cov = joint.given()
    for table, part in ((fit.states(), joint.is_state), (fit.filled(), ~joint.is_state)):
        assert by_step(table, "estimate") == pytest.approx(mean[part], abs=1e-7)
        assert by_step(table, "se") ** 2 == pytest.approx(cov.diagonal()[part], abs=1e-7)
    for t in (0, 4, steps - 2):
        mean, cov = joint.given(joint.step <= t)
        table, own = fit.states("filtered").xs(2000 + t, level=1), joint.is_state & (joint.step == t)
        assert table["estimate"].to_numpy() == pytest.approx(mean[own], abs=1e-7)
        assert table["se"].to_numpy() ** 2 == pytest.approx(cov.diagonal()[own], abs=1e-7)
        table = fit.predict(kind="ahead", interval="prediction").xs(2001 + t, level=1)
        own = ~joint.is_state & (joint.step == t + 1)
        assert table["estimate"].to_numpy() == pytest.approx(mean[own], abs=1e-7)
        assert table["se"].to_numpy() ** 2 == pytest.approx(cov.diagonal()[own], abs=1e-7)
    kalman = fit._engine.fitted.model.kalman(fit._engine.fitted.posterior.hyper)
    left_out = [joint.loglik() - joint.loglik(joint.step != t) for t in range(steps)]
    assert kalman.left_out() == pytest.approx(left_out, abs=1e-6)
    np.testing.assert_allclose(kalman.rebuilt(kalman.white_innovations()), data[0], atol=1e-7)


@pytest.mark.parametrize("seed", range(16))
def test_gradients_equal_finite_differences(seed):
    fitted = random_model(seed)[0]._engine.fitted
    model, theta = fitted.model, fitted.posterior.hyper
    for objective, coordinates in (
        (model.objective, model.coordinates),
        (CollapsedStateSpace(model).log_marginal, model.working),
    ):
        point = coordinates.of(theta)
        assert coordinates(point)[0] == pytest.approx(theta, abs=1e-9)
        slopes = [(objective(point + h)[0] - objective(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(point))]
        assert objective(point)[1] == pytest.approx(slopes, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_drawn_states_and_simulations_have_the_dense_moments(seed):
    fit, data = random_model(seed, steps=6)
    joint, rng, count = Joint(fit, *data), np.random.default_rng(0), 3000
    kalman = fit._engine.fitted.model.kalman(fit._engine.fitted.posterior.hyper)
    states = np.array([kalman.draw_states(rng).ravel() for _ in range(count)])
    simulated = fit.simulate(count, seed=0).to_numpy().reshape(count, -1)
    for draws, (mean, cov), part in (
        (states, joint.given(), joint.is_state),
        (simulated, (joint.mean, joint.cov), ~joint.is_state),
    ):
        sd = np.sqrt(np.abs(cov.diagonal()[part])) + 1e-6
        assert (np.abs(draws.mean(axis=0) - mean[part]) < 4.5 * sd / count**0.5).all()
        assert (np.abs(np.cov(draws.T) - cov[np.ix_(part, part)]) < 5 * np.outer(sd, sd) * (2 / count) ** 0.5).all()
