"""Which days of a driver matter for a yearly response, by how much, and how sure we can be.

The names below are the public interface. Everything in the subpackages may change.
"""

from bayestf import priors
from bayestf.api.band_comparison import compare_bands
from bayestf.api.comparison import compare
from bayestf.api.functional import FunctionalRegression
from bayestf.api.gam import GAM
from bayestf.api.identifiability import identifiability
from bayestf.api.marss import MARSS
from bayestf.api.results import Draws, Fit
from bayestf.api.screening import screen
from bayestf.api.storage import load
from bayestf.api.transfer import TransferFunction
from bayestf.core.errors import BayestfError, BayestfWarning
from bayestf.core.forms import ARMA, Almon, Matern, Rational
from bayestf.core.version import __version__
from bayestf.data.curves import Curves
from bayestf.data.drivers import Lags, Matrix, Window
from bayestf.data.examples import example_data
from bayestf.data.table import read_table
from bayestf.data.wide import to_long

__all__ = [
    "ARMA",
    "GAM",
    "MARSS",
    "Almon",
    "BayestfError",
    "BayestfWarning",
    "Curves",
    "Draws",
    "Fit",
    "FunctionalRegression",
    "Lags",
    "Matern",
    "Matrix",
    "Rational",
    "TransferFunction",
    "Window",
    "__version__",
    "compare",
    "compare_bands",
    "example_data",
    "identifiability",
    "load",
    "priors",
    "read_table",
    "screen",
    "to_long",
]
