"""Evaluating PyMC graphs without compiling them."""

import re

import numpy as np


def uncompiled():
    """An option of PyMC's functions. They change it, so each call needs its own."""
    return {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def compiled(graph, outputs):
    import pytensor

    mode = pytensor.compile.mode.Mode(linker="py", optimizer=None)
    function = pytensor.function(graph.value_vars, outputs, mode=mode, on_unused_input="ignore")
    return lambda point: function(*(point[v.name] for v in graph.value_vars))


def evaluate(graph, outputs, point):
    return compiled(graph, outputs)(point)


def variables_at(graph, names, point):
    values = evaluate(graph, graph.replace_rvs_by_values([graph[name] for name in names]), point)
    return dict(zip(names, values, strict=True))


def hyper_point(graph, space, z):
    """PyMC's unconstrained values are ours, but for units, and for the logit of a bounded logarithm."""
    point = {}
    if space.joint:
        point[space.joint.variable] = z[space.marking(space.joint.names)]
    for variable in graph.free_RVs:
        if hyper := space.hypers.get(re.sub("_(logarithm|place|partial)$", "", variable.name)):
            value = z[space.index[hyper.name]] * hyper.unit
            if hyper.support:
                value = np.log((value - hyper.support[0]) / (hyper.support[1] - value))
            point[graph.rvs_to_values[variable].name] = value
    return point
