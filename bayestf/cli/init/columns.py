"""What the columns of a user's table hold, as told by their names and their values."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing
from bayestf.io.cells import is_missing, is_number, row_name, to_numbers
from bayestf.io.columns import to_labels
from bayestf.io.dates import are_packed_dates, date_columns, part_column

YES_OR_NO = "yes or no"
_SITE = "series|site|station|stn|plot|population|pop|location|locality|state|region|county|country|city|stand|wood"
_SITE += "|lake|pond|river|stock|colony|island|transect|tree|core|standort"
_KIND = "stage|phase|phenophase|species|variety|cultivar"
_UNIT = f"{_SITE}|{_KIND}|bird|nest|nestbox|box|ring|band|tag|animal|individual|ind|mother|father|plant|subject|sample"
_UNIT += "|female|male|dam|sire|pair|brood|territory"
_UNIT += "|record|row|obs|observer|gen|genotype|block|rep|replicate|treatment|trt|group|sex|habitat|grid|cell|trap"
_NAMED = r"( ?(id|code|name|no|nr|num|number))?"
_EVENT = r"\b(lay\w*|egg|flower\w*|bloom\w*|bud ?(burst|break)|leaf\w*|green ?up|arriv\w+|depart\w+|ice ?(on|off|out)"
_EVENT += r"|break ?up|hatch\w*|emergence|onset|heading|anthesis|spawn\w*|pheno\w*|first|sos|eos)\b"
_DAY_OF_YEAR = r"\b(doy|yday|jday|julian\w*|day ?of ?year|ordinal)\b"
_NO_MEASURE = {
    "an identifier or a code, by its name": rf"(?!(population|pop|stock)$)({_UNIT}){_NAMED}|column 1|unnamed.*|id .*"
    r"|(.* )?(id|code|key|nr|uuid)|.* (order|type|class|category|status)|type|class|category|status",
    "a flag or a note on other readings": r"(.* )?(flags?|qc|qa|quality|attributes|source)( .*)?|qn? .*",
    "a coordinate": r"(.* )?(lat(itude)?|lon(g|gitude)?|elev(ation)?|alt(itude)?|easting|northing|utm)( .*)?",
    "a part of the date": r"(.* )?(?<!per )(year|month|week)|yr|yyyy|mo|mon|wk|week ?of ?year|day|dy|dd|hour|time|dow"
    r"|season|cohort|jahr|monat",
    "the length of the day, which is the same every year": r"dayl( s)?|day ?length|photoperiod",
    "a sample size, an effort or an error": r"(n|num|no) (of )?(weighed|measured|obs\w*|sampl\w+|records|visits|trees"
    r"|cores|plots|sites|years)|samp\w* (size|depth)|depth of sample|(.* )?(effort|se|sd|stderr|sem)|(se|sd) .*"
    r"|acres|hectares|area (harvested|planted)|nobs",
}
_WRITTEN_DATE = re.compile(
    r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}([ T].*)?|[0-9]{4}-[0-9]{2}|(?=.*[0-9]{4})(\w+[ ./,-]+){2,3}[0-9]+"
)


def words(name: object) -> str:
    """'bird id' for BirdID, and 'temp 5' for temp5."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W\d_]+|[0-9]+", spaced)).casefold()


def is_named(name: object, pattern: str) -> bool:
    """Whether its words hold the pattern, as whole words."""
    return re.search(rf"\b({pattern})\b", words(name)) is not None


def is_site(name: object) -> bool:
    return re.fullmatch(rf"(\w+ )?({_SITE}){_NAMED}", words(name)) is not None


def is_event(name: object) -> bool:
    return re.search(_EVENT, words(name)) is not None


def _texts(column: pd.Series) -> list[str]:
    """Of up to a thousand cells that are not empty."""
    cells = column.dropna()
    return [text for cell in cells.iloc[:: 1 + len(cells) // 1000] if not is_missing(text := str(cell).strip())]


def rough_numbers(column: pd.Series) -> Array:
    """NaN for any cell that is no plain number."""
    if column.dtype.kind == "M":
        return np.full(len(column), np.nan)
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)


def numbers(column: pd.Series) -> Array:
    """A cell that is no number is refused by name."""
    if not pd.api.types.is_numeric_dtype(column):
        wrong = column.map(lambda cell: not (is_missing(text := str(cell).strip()) or is_number(text)), "ignore")
        if (is_wrong := wrong.eq(True).to_numpy(bool)).any():
            cells = [repr(str(cell)) for cell in column[is_wrong].unique()]
            raise BayestfError(
                f"Column {column.name!r} has {listing(cells)} among its numbers, first in "
                f"{row_name(is_wrong, column.index)}. Correct it, or give --missing {cells[0][:80]} if it is no value."
            )
    return to_numbers(column)


def holds_numbers(column: pd.Series) -> bool:
    """Mostly: a few dirty cells do not make it text. Codes such as 007 are no numbers."""
    if pd.api.types.is_numeric_dtype(column):
        return True
    texts = _texts(column)
    is_padded = all(map(str.isdigit, texts)) and any(re.match("0.", text) for text in texts)
    return not is_padded and sum(map(is_number, texts)) > len(texts) / 2


def holds_dates(column: pd.Series) -> bool:
    if not holds_numbers(column):
        texts = _texts(column)
        return column.dtype.kind == "M" or sum(bool(_WRITTEN_DATE.fullmatch(text)) for text in texts) > len(texts) / 2
    values = _present(column)
    are_serials = is_named(column.name, "date|datum") and values.size > 0 and values.min() > 2500
    return are_serials or are_packed_dates(values)


def holds_days(column: pd.Series) -> bool:
    """Days of the year. Small numbers under a name such as lay_date are more likely counted from another day."""
    if not holds_numbers(column) or not (values := _present(column)).size or not -366 < np.median(values) < 732:
        return False
    name = words(column.name)
    if re.search(_DAY_OF_YEAR, name):
        return True
    rest = re.sub(rf"{_EVENT}|\b(mean|median|full|peak|last|start|end|out|of)\b", "", name).strip()
    is_bare_event = is_event(name) and not rest and values.max() > 100 and not name.endswith("ers")
    return bool(np.median(values) >= 60) and (is_bare_event or is_named(name, "date|datum|(?<!per )(?<!degree )day"))


def yes_word(column: pd.Series) -> str | None:
    """How a column of yes and no, or of true and false, writes the first."""
    labels = () if holds_numbers(column) or column.nunique() != 2 else to_labels(column)[1]
    found = {own.casefold(): own for own in labels}
    return next((found[yes] for yes, no in (("true", "false"), ("yes", "no")) if set(found) == {yes, no}), None)


def _present(column: pd.Series) -> Array:
    values = rough_numbers(column)
    return values[~np.isnan(values)]


def _holds_years(column: pd.Series) -> bool:
    values = _present(column)
    return holds_numbers(column) and values.size > 0 and bool(((values % 1 == 0) & (abs(values - 1600) <= 600)).all())


def year_column(table: pd.DataFrame) -> str | None:
    """Under a usual name. Any other column of years must come first, unless the table has no dates."""
    found = [str(name) for name, column in table.items() if _holds_years(column) and column.nunique() > 1]
    named = [name for name in found if is_named(name, "year|yr|season|winter|jahr|année|año")]
    if found and not named and any(holds_dates(column) for _, column in table.items()):
        found = [name for name in found if name == table.columns[0]]
    return part_column(table, "year") or next(iter(named or found), None)


def time_columns(table: pd.DataFrame, *, years_suffice: bool) -> list[str]:
    """The date, or its parts, under the usual names. Or else the years, or the first column of dates."""
    try:
        return [str(column.name) for column in date_columns(table, "date", "It")]
    except BayestfError:
        dates = [str(name) for name, column in table.items() if holds_dates(column)]
    if (year := year_column(table)) and (years_suffice or not dates):
        return [year]
    if not dates:
        raise BayestfError(f"It has no column of years or dates among {listing(table.columns)}. Name one year or date.")
    return dates[:1]


def series_column(table: pd.DataFrame, time: Sequence[str], but: Collection[str] = ()) -> str | None:
    """One that is named as sites are; or else one that tells apart the rows of a time, or is named as stages are."""
    sizes = {str(name): table[name].nunique(dropna=False) for name in table if name not in (*time, *but)}
    rest = [name for name, size in sizes.items() if 1 < size <= len(table) / 2 and not holds_dates(table[name])]
    are_labels = {name: not holds_numbers(table[name]) for name in rest}
    usual = [name for name in rest if is_site(name) and (are_labels[name] or " " not in words(name) or _is_id(name))]
    if not table.duplicated(list(time)).any():
        return next(iter(usual), None)
    most = table.groupby(list(time)).size().max()
    separating = [
        name
        for name in rest
        if (name in usual or are_labels[name] or (sizes[name] <= most and table[name].dtype.kind in "iu"))
        and not table.duplicated([*time, name]).any()
    ]
    kinds = [name for name in rest if re.fullmatch(f"({_KIND}){_NAMED}", words(name))]
    return next(iter([name for name in usual if name in separating] + usual + separating + kinds), None)


def _is_id(name: str) -> bool:
    return is_named(name, "id|code|no|nr|num|number")


def why_no_measure(column: pd.Series, sites: pd.Series | None, years: Array | None) -> str | None:
    """What it is instead. `sites` and `years` are those of the rows."""
    if column.nunique() < 2:
        return "the same in all rows" if column.notna().any() else "empty"
    if holds_dates(column):
        return "dates"
    if holds_days(column):
        return "days of the year"
    if not holds_numbers(column):
        return "text" if yes_word(column) is None else YES_OR_NO
    for reason, pattern in _NO_MEASURE.items():
        if re.fullmatch(pattern, words(column.name)):
            return reason
    if sites is not None and column.groupby(sites).nunique().max() == 1:
        return f"constant within each {sites.name}"
    values = rough_numbers(column)
    distinct = np.unique(present := values[~np.isnan(values)])
    if len(distinct) < 2 or (distinct % 1).any():
        return None
    is_named_day = words(column.name).endswith(" day") and not is_named(column.name, "per")
    if is_named_day and 1 <= distinct[0] < distinct[-1] <= 31:
        return "a part of the date"
    if years is not None and np.nanmedian(abs(values - years)) <= 1:
        return "a year"
    if len(present) >= 10 and np.mean(np.diff(present) == 1) > 0.9:
        return "a running number"
    if distinct[0] >= 100_000 and np.ptp(distinct) < distinct[0] / 10:
        return "long numbers that all begin alike, as identifiers do"
    is_sparse = len(distinct) <= min(10, len(present) / 10) and np.ptp(distinct) > 5 * len(distinct) and distinct[0] > 0
    return f"a code, with only the values {listing(f'{value:.0f}' for value in distinct)}" if is_sparse else None
