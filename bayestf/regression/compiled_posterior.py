"""The arguments of `numerics.shared_kernel`, for a model that suits it."""

from collections.abc import Callable

import numpy as np

from bayestf.core import priors
from bayestf.core.arrays import Array
from bayestf.numerics.marginal import SharedLikelihood
from bayestf.regression.parameters import Parameters
from bayestf.regression.structures import STRUCTURES


def compiled_posterior(
    parameters: Parameters, shared: SharedLikelihood, centre: Array, axes: Array
) -> Callable[[Array], tuple[float, Array]]:
    from bayestf.numerics import shared_kernel as kernel

    kinds = {
        priors.LogUniform: kernel.FLAT,
        priors.LogNormal: kernel.NORMAL,
        priors.HalfNormal: kernel.HALF_NORMAL,
        priors.HalfStudentT: kernel.HALF_STUDENT,
        priors.Beta: kernel.BETA,
    }
    space, table = parameters.space, np.ones((parameters.space.size, 3))
    for name, hyper in space.hypers.items():
        own = table[space.index[name]]
        if isinstance(hyper.prior, priors.LKJ):
            own[:, 0], own[:, 1:] = kernel.BETA, hyper.prior.shapes(len(own))[:, None]
        else:
            own[...] = [kinds[type(hyper.prior)], *vars(hyper.prior).values(), 1][:3]
    columns, curves = np.tile(parameters.columns.known_variances, (3, 1)), []
    for curve in (curve for curve in parameters.columns.curves if curve.smooth):
        columns[1:, curve.columns] = curve.basis.roughness, curve.power
        places = (parameters.position(f"{curve.name}_{part}") or -1 for part in ("snr", "length"))
        curves.append([curve.columns.start, curve.columns.stop, *places])
    structure = list(STRUCTURES.values()).index(type(parameters.errors.structure))
    boxes = np.array(space.boxes, float).reshape(-1, 3)
    arguments = (centre, axes, boxes, table, structure, np.array(curves, np.int64), columns, shared.arrays)
    return lambda x: kernel.log_posterior(x, *arguments)
