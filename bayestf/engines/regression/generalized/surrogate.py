"""The restricted likelihood of the smoothing parameters in a fit's working model, whose cost is free of the rows."""

import numpy as np

from bayestf.core.arrays import Array
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.parameters import Parameters, State
from bayestf.inference.optimise import Surrogate, with_prior
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.linalg import inverse, inverse_root
from bayestf.numerics.solvers.base import ErrorValues


def working_surrogate(parameters: Parameters, fit: Conditional) -> Surrogate:
    flat = fit.columns.reduction.n_flat
    taken = inverse_root(fit.information[:flat, :flat])[0] @ np.column_stack(
        [fit.information[:flat, flat:], fit.score[:flat]]
    )
    information = fit.information[flat:, flat:] - taken[:, :-1].T @ taken[:, :-1]
    score, values = fit.score[flat:] - taken[:, -1] @ taken[:, :-1], fit.values
    held = ErrorValues(
        0 * values.cov, random={name: 0 * own for name, own in values.random.items()}, field=0 * values.field
    )

    def objective(z: Array) -> tuple[float, Array]:
        state, pullback = parameters.state(z)
        penalty, prior_logdet = prior_cov.precision(state.prior)
        cov, logdet = inverse(prior_cov.add(information.copy(), penalty))
        mean = cov @ score
        moment = cov + np.outer(mean, mean)
        scaled = penalty**2 * moment.diagonal() if penalty.ndim == 1 else penalty @ moment @ penalty
        return 0.5 * (score @ mean - logdet - prior_logdet), pullback(State(held, 0.5 * (scaled - penalty)))

    space = parameters.space
    return Surrogate(with_prior(objective, space, fit_only=True), space.marking(parameters.smoothing_names))
