"""Plain descriptions of a curve's form and of a model's errors, which a spec or a saved file holds as text."""

import ast
import numbers
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from bayestf.core.errors import BayestfError, checked_number, count, require_choice, require_flag, require_integer

_MOST_ORDER = 12


@dataclass(frozen=True)
class Form:
    """What a driver's ``form=`` takes. Its fields are literals, so that its `repr` makes it again."""

    def require_suitable(self, name: str, lags: tuple[int, ...], zero_ends: int) -> None:
        """Refuse a driver whose positions, each so many steps back, cannot carry this form."""


@dataclass(frozen=True)
class Almon(Form):
    """A curve that is a polynomial in the position (Almon, 1965), fitted with no penalty.

    A ``"zero"`` end of the driver makes the polynomial vanish one step outside the window.

    Parameters
    ----------
    degree
        If it is not given, `criterion` chooses it among maximum-likelihood fits.
    criterion
        ``"aic"`` or ``"bic"``.

    Examples
    --------
    >>> bt.Lags(bt.example_data()["soi"], "soi", lags=12, form=bt.Almon(2)).form
    Almon(degree=2, criterion='aic')
    """

    degree: int | None = None
    criterion: str = "aic"

    def __post_init__(self) -> None:
        if self.degree is not None:
            _set_whole(self, "degree", _MOST_ORDER)
        require_choice("criterion", self.criterion, ("aic", "bic"))

    def require_suitable(self, name: str, lags: tuple[int, ...], zero_ends: int) -> None:
        degrees = range(zero_ends, len(lags) + zero_ends)
        if self.degree is not None and self.degree not in degrees:
            raise BayestfError(
                f"With {count(len(lags), 'position')} and {count(zero_ends, 'zero end')}, the Almon degree of {name!r} "
                f"must be from {degrees[0]} to {min(degrees[-1], _MOST_ORDER)}, not {self.degree}."
            )


@dataclass(frozen=True)
class Rational(Form):
    """Box and Jenkins's rational lag: the curve is the impulse response of

    ``B^delay · (ω_0 + ω_1·B + ... + ω_s·B^s) / (1 - δ_1·B - ... - δ_r·B^r)``

    with a stable denominator, cut off at the end of the driver's lags.

    Parameters
    ----------
    numerator, denominator
        The orders s and r. ``Rational(0, 1)`` is a geometric decay.
    delay
        The first lag that has an effect.

    Examples
    --------
    >>> bt.Lags(bt.example_data()["soi"], "soi", lags=36, form=bt.Rational(0, 1, delay=5)).form
    Rational(numerator=0, denominator=1, delay=5)
    """

    numerator: int = 0
    denominator: int = 1
    delay: int = 0

    def __post_init__(self) -> None:
        for name, most in (("numerator", _MOST_ORDER), ("denominator", _MOST_ORDER), ("delay", None)):
            _set_whole(self, name, most)

    def require_suitable(self, name: str, lags: tuple[int, ...], zero_ends: int) -> None:
        if zero_ends:
            raise BayestfError(f'ends="zero" does not apply to the rational lag of {name!r}: it decays by itself.')
        last_needed = self.delay + self.numerator + self.denominator
        if self.delay < min(lags) or last_needed > max(lags):
            raise BayestfError(
                f"{self} needs the lags of {name!r} to cover at least {self.delay} to {last_needed}, and they run "
                f"from {min(lags)} to {max(lags)}. Give it enough lags for the effect to die away."
            )


@dataclass(frozen=True)
class Adaptive(Form):
    """A curve that is a few windows plus a smooth curve, any of which may be absent (docs/reference/timing.md).

    Each window has its own dates, height and shape: flat, bell-shaped, pointed, skewed or one-sided. `fit` and
    `sample` average over all of these, so the intervals allow for the search.

    Parameters
    ----------
    windows
        The most that the curve can have.

    Examples
    --------
    >>> bt.Lags(bt.example_data()["soi"], "soi", lags=12, form=bt.Adaptive()).form
    Adaptive(windows=4)
    """

    windows: int = 4

    def __post_init__(self) -> None:
        _set_whole(self, "windows", _MOST_ORDER, least=1)

    def require_suitable(self, name: str, lags: tuple[int, ...], zero_ends: int) -> None:
        _require_positions(self, name, lags)


@dataclass(frozen=True)
class Weights(Form):
    """One effect times smooth weights that are positive and sum to one (docs/reference/timing.md).

    The weights are a distribution of dates, such as that of spawning in Hansen, Chan and Stenseth's cod study.
    ``curve(scale="weights")``, `quantiles` and `shares` describe it.

    Examples
    --------
    >>> bt.Lags(bt.example_data()["soi"], "soi", lags=12, form=bt.Weights()).form
    Weights()
    """

    def require_suitable(self, name: str, lags: tuple[int, ...], zero_ends: int) -> None:
        _require_positions(self, name, lags)


@dataclass(frozen=True)
class Surface(Form):
    """An effect that is smooth in the driver's value as well as in the position (docs/reference/surfaces.md).

    It is the usual curve plus a part that bends with the value, and that shrinks to nothing unless the data ask for
    it. `exposure`, `surface`, `optimum` and `attributable` describe it.

    Parameters
    ----------
    reference
        The value at which the effect is zero. By default, the median. The fit does not depend on it.

    Examples
    --------
    >>> bt.Lags(bt.example_data()["soi"], "soi", lags=12, form=bt.Surface(reference=0)).form
    Surface(reference=0.0)
    """

    reference: float | None = None

    def __post_init__(self) -> None:
        if self.reference is not None:
            object.__setattr__(self, "reference", checked_number("Surface: reference", self.reference))


def _require_positions(form: Form, name: str, lags: tuple[int, ...]) -> None:
    if len(lags) < 3:
        raise BayestfError(f"form={form} needs three or more positions, and {name!r} has {len(lags)}. Leave it out.")


@dataclass(frozen=True)
class ARMA:
    """Stationary, invertible ARMA(p, q) errors of a single series, for ``errors=``. Signs are those of R's `arima`:

    ``e[t] = ar[1]·e[t-1] + ... + a[t] + ma[1]·a[t-1] + ...``

    Parameters
    ----------
    p, q
        The orders of the autoregressive and the moving-average part.

    Examples
    --------
    >>> bt.ARMA(2, 1)
    ARMA(p=2, q=1)
    """

    p: int = 1
    q: int = 0

    def __post_init__(self) -> None:
        for name in ("p", "q"):
            _set_whole(self, name, _MOST_ORDER)
        if not self.p + self.q:
            raise BayestfError('ARMA(0, 0) is errors="independent".')


@dataclass(frozen=True)
class Matern:
    """Errors that are correlated in space, for ``errors=``. Two rows of a period, h apart, have the covariance

    ``sigma2 · (h/range)^nu · K_nu(h/range) / (2^(nu-1)·Γ(nu))``

    and each row adds independent noise of variance `nugget`. Periods are independent unless the model has
    ``ar1=True`` or a `persistent` field.

    Parameters
    ----------
    x, y
        The columns of coordinates, in the same units. A transect needs only `x`.
    nu
        The smoothness, or None to estimate it. 0.5 is the exponential correlation.
    nugget
        Whether rows have noise of their own.
    lonlat
        `x` and `y` are longitude and latitude in degrees. Distances are then chords in km.
    persistent
        Add a second field, the same in all periods, with its own variance and range.
    vecchia, neighbours
        Whether to approximate the likelihood by conditioning each row on so many neighbours. By default
        that is done beyond 2,500 rows in a period, with 50 neighbours up to 10,000 rows and then 30.

    Examples
    --------
    >>> print(bt.Matern("lon", "lat", nu=1.5, lonlat=True))
    Matern('lon', 'lat', nu=1.5, lonlat=True)
    """

    x: str
    y: str | None = None
    _: KW_ONLY
    nu: float | None = None
    nugget: bool = True
    lonlat: bool = False
    persistent: bool = False
    vecchia: bool | None = None
    neighbours: int | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(name, str) for name in self.columns) or self.x == self.y or self.x is None:
            raise BayestfError('Matern needs the names of two columns of coordinates, as in Matern("x", "y").')
        if self.nu is not None:
            if not isinstance(self.nu, numbers.Real) or isinstance(self.nu, bool) or not 0.05 <= self.nu <= 50:
                raise BayestfError(f"nu must be a number from 0.05 to 50, or None to estimate it, not {self.nu!r}.")
            object.__setattr__(self, "nu", float(self.nu))
        flags = ["nugget", "lonlat", "persistent"]
        for name in flags if self.vecchia is None else [*flags, "vecchia"]:
            require_flag(name, getattr(self, name))
            object.__setattr__(self, name, bool(getattr(self, name)))
        if self.neighbours is not None:
            require_integer("neighbours", self.neighbours, 2, 200)
            object.__setattr__(self, "neighbours", int(self.neighbours))
        if self.lonlat and self.y is None:
            raise BayestfError("lonlat=True needs two columns: longitude, then latitude.")

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.x, self.y) if name is not None]

    def __str__(self) -> str:
        changed = [f"{f.name}={value}" for f in fields(self)[2:] if (value := getattr(self, f.name)) != f.default]
        return f"Matern({', '.join([*map(repr, self.columns), *changed])})"


def _set_whole(described: object, name: str, most: int | None, least: int = 0) -> None:
    require_integer(f"{type(described).__name__}: {name}", getattr(described, name), least, most)
    object.__setattr__(described, name, int(getattr(described, name)))


def from_text(option: str, value: Any, *kinds: type[Any]) -> Any:
    """The description itself, or the one that a text such as "Almon(2)" spells. Arguments are literals."""
    if isinstance(value, kinds):
        return value
    try:
        call: Any = ast.parse(value.strip().removeprefix("bt.")[:1000], mode="eval").body
        kind = {kind.__name__.casefold(): kind for kind in kinds}[call.func.id.casefold()]
        return kind(*map(_literal, call.args), **{keyword.arg: _literal(keyword.value) for keyword in call.keywords})
    except BayestfError:
        raise
    except (AttributeError, KeyError, MemoryError, RecursionError, SyntaxError, TypeError, ValueError):
        forms = " or ".join(f"{kind.__name__}({', '.join(getattr(kind, '__match_args__', ()))})" for kind in kinds)
        raise BayestfError(f"{option}={value!r:.200} is not known. Write {forms}.") from None


def _literal(node: ast.expr) -> Any:
    """A constant, in Python's spelling or in TOML's."""
    return {"true": True, "false": False}[node.id] if isinstance(node, ast.Name) else ast.literal_eval(node)
