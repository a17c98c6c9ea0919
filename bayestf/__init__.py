"""Which days of a driver matter for a yearly response, by how much, and how sure we can be.

The names below are the public interface. Everything in the subpackages may change.
"""

from bayestf import priors
from bayestf.core.errors import BayestfError, BayestfWarning
from bayestf.core.forms import ARMA, Adaptive, Almon, Matern, Rational, Surface, Weights
from bayestf.core.version import __version__
from bayestf.data.drivers.kinds import Lags, Matrix, Window
from bayestf.data.event import Event
from bayestf.data.examples import example_data
from bayestf.families.functional.data.curves import Curves
from bayestf.families.functional.identifiability import identifiability
from bayestf.families.functional.regression import FunctionalRegression
from bayestf.families.gam import GAM
from bayestf.families.loading import load
from bayestf.families.statespace.marss import MARSS
from bayestf.families.transfer import TransferFunction, example_model
from bayestf.io.downloads.rings import read_rings
from bayestf.io.downloads.weather import read_weather
from bayestf.io.table import read_table
from bayestf.io.wide import to_long
from bayestf.results.comparison import compare, compare_bands
from bayestf.results.result import Draws, Fit
from bayestf.screening.screen import screen

__all__ = [
    "ARMA",
    "GAM",
    "MARSS",
    "Adaptive",
    "Almon",
    "BayestfError",
    "BayestfWarning",
    "Curves",
    "Draws",
    "Event",
    "Fit",
    "FunctionalRegression",
    "Lags",
    "Matern",
    "Matrix",
    "Rational",
    "Surface",
    "TransferFunction",
    "Weights",
    "Window",
    "__version__",
    "compare",
    "compare_bands",
    "example_data",
    "example_model",
    "identifiability",
    "load",
    "priors",
    "read_rings",
    "read_table",
    "read_weather",
    "screen",
    "to_long",
]
