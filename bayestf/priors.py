"""Priors for ``TransferFunction(..., priors={name: prior})``. ``print(model)`` lists the names."""

from bayestf.core.priors import LKJ, Beta, HalfNormal, HalfStudentT, LogNormal, LogUniform, Normal

__all__ = ["LKJ", "Beta", "HalfNormal", "HalfStudentT", "LogNormal", "LogUniform", "Normal"]
