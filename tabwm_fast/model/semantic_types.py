"""What a column stands for, from its name and its values together: a time, a place, and so on."""

import re
from functools import lru_cache
from typing import Literal

import numpy as np

from tabwm_fast.model.column_stats import ColumnInfo, ColumnStats
from tabwm_fast.model.source import Column
from tabwm_kernels.arrays import Ints

# About a metre, as an angle and on a map's grid.
DEGREES, METRES = 1e-5, 1.0
# Each value gives at most one bit of evidence, and searching a column costs about this many.
_MOST_LEVELS = 12


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_DATES = _set(
    "date datetime timestamp stamp epoch unix unixtime utc ts dt dob created updated modified"
    " deleted mtime ctime jd mjd bjd hjd julian datenum datum fecha zeitstempel"
)
_CALENDAR = _set("day week month quarter qtr year yr")
_TIMES = _CALENDAR | _set(
    "time t when at on start end begin started ended seen expires expiry due serial period yearmon"
    " yearqtr zeit jahr temps tiempo"
)
_DATES_AND_TIMES = _DATES | _TIMES
_DURATIONS = _set("per duration elapsed latency delay spent ago rate")
_MEASUREMENTS = _set(
    "weight mass height length width depth diameter distance speed pressure temp temperature"
    " voltage current elevation altitude"
)
_AMOUNTS = _MEASUREMENTS | _set(
    "amount amt price prices cost costs fee fees fare tip tax total sum subtotal revenue sales"
    " income earnings salary wage wages pay profit loss balance budget spend spending expense"
    " expenses debt assets loan rent value cap marketcap gdp usd eur gbp cents dollars net gross"
    " open high low close count quantity qty units volume size bytes population pop people views"
    " visits clicks votes cases deaths area miles km power energy frequency hz score reading"
    " measurement duration age births freq hours hrs minutes seconds days demand"
)
_LABELS = _set(
    "id ids uid uuid guid key pk fk code codes zip zipcode postcode postal fips geoid tract phone"
    " ssn isbn ean upc sku ref reference no nr idx index row rowname rownames seq rank account acct"
    " type class category status flag group label version hour minute cat customer user product"
    " item store flight route station hospital region state county country"
)
_SCORES = _set(
    "rating ratings stars satisfaction grade points nps likert scale children kids items retries"
    " attempts errors likes purchases rooms bedrooms years experience tenure counts scores"
)
_CATEGORIES = _set(
    "sex gender race ethnicity ethnic marital religion occupation occ industry ind sector language"
    " nationality party colour color brand channel method mode reason source kind segment cluster"
    " district city town school firm site plant team treatment arm wave cohort weekday wday dow"
    " season port mobile tel telephone fax pin subject patient person household invoice order"
    " session device platform variant event tier plan department dept warehouse branch zone"
)
_CODES = _set("id version ver release build icd dx diagnosis sku section clause chapter wbs dewey")
_ROW_NAMES = _set("n number num step iteration order invoice sample subject gene model title email")
_LATITUDES = _set("latitud lati lats ylat breitengrad")
_LONGITUDES = _set("lon lng xlon xlong longitud longi lons längengrad laengengrad")
_PLACES = _set("coord coords coordinate coordinates geo gps utm wgs epsg lonlat")
_GEOMETRIES = _set("geometry geom geography geog wkb wkt geojson")
_POINTS = _GEOMETRIES | _set("location latlon latlng latlong lonlat lnglat")
# Mapping programs put these before X and Y, but so do programs for images and robots.
_PARTS_OF_SHAPES = _set("point centroid inside shape map")
_PLACE_WORDS = _PLACES | _PARTS_OF_SHAPES
_MAY_BE_GEOMETRIES = _POINTS | _PLACE_WORDS | _set("position georeference")
_CLOCKS = _set("departure dep arrival arr pickup dropoff clock local sunrise sunset")
_KEYS = _set("id ids key pk fk uid code identifier version icd sku wbs dewey")
_OTHER_ENDINGS = tuple(_set("aid bid mid acid lipid quid luid oid olid rid"))
_STAMPS, _ELAPSING = _set("stamp datetime"), _set("t ts")
_TIME_UNITS = _set("s sec secs seconds ms us ns")
_ON_A_MAP = _set(
    "easting northing eastings northings xcoord ycoord coordx coordy utmx utmy utme utmn"
)
_LATENCIES = _set("ms us ns sec secs seconds p avg")
# Ranges of dates stored as numbers: days since 1970 or 1900, MATLAB's, Julian days, and yyyymmdd.
_DAY_NUMBERS = ((7e3, 3e4), (2e4, 8e4), (6.9e5, 7.7e5), (2.3e6, 2.6e6), (1.8e7, 2.2e7))


@lru_cache(maxsize=1 << 12)
def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _has(words: list[str], kinds: frozenset[str], *endings: str) -> bool:
    for word in words:  # noqa: SIM110 (A generator would take four times as long.)
        if word in kinds or word.endswith(endings):
            return True
    return False


def _usual_range(stats: ColumnStats, one_in: int = 100) -> tuple[float, float]:
    """The range without its outermost values, which may be codes for "missing"."""
    skipped = len(stats.body) // one_in
    return float(stats.body[skipped]), float(stats.body[-1 - skipped])


def _histogram(stats: ColumnStats, bins: int, low: float, high: float) -> Ints:
    """As `np.histogram`, which refuses a range whose width overflows."""
    starts = np.linspace(low / 2, high / 2, bins, endpoint=False) * 2
    return np.diff([*stats.body.searchsorted(starts), stats.body.searchsorted(high, "right")])


def _is_evenly_spaced(stats: ColumnStats) -> bool:
    gaps = stats.body[1:] / 2 - stats.body[:-1] / 2
    gaps = gaps[gaps > 0]
    some = sorted(gaps[:: max(1, len(gaps) // 32)].tolist())
    # The tolerance allows for months, whose lengths differ by a tenth.
    if len(some) < 8 or some[-1 - len(some) // 16] > 1.25 * some[len(some) // 16]:
        return False
    # A large sample of prices also fills every step, but it is thicker in some places.
    counts = _histogram(stats, 4, stats.body[0], stats.body[-1])
    return bool(counts.max() < 1.5 * counts.min() or not stats.step or some[0] > stats.step.size)


def _is_time_of_day(stats: ColumnStats, words: list[str]) -> bool:
    """Hours or shares of a day: that fill it, are named after an event, or lie on the clock."""
    low, high = _usual_range(stats)
    if not 0 <= low <= high <= 24:
        return False
    if words == ["time"] and high > 22 and stats.centre > 8:
        return True
    # A value with two decimals is a whole number of seconds in any case.
    units = stats.body[:: max(1, len(stats.body) // 64)] * (86_400 if high <= 1 else 60)
    is_on_the_clock = (stats.decimals is None or stats.decimals > 2) and len(units) >= 16
    return _has(words, _CLOCKS) or (is_on_the_clock and np.abs(units - units.round()).max() < 0.05)


def is_time(info: ColumnInfo, is_series: bool = False) -> bool:
    """Whether the column holds points in time. Durations count as ordinary measurements."""
    words, (low, high) = _words(info.name), _usual_range(info.stats)

    def within(least: float, most: float) -> bool:
        return least <= low and high <= most

    def is_epoch(least: float, most: float) -> bool:
        return any(within(least * unit, most * unit) for unit in (1, 1e3, 1e6, 1e9))

    # In `sales_date` the last word says what it is; in `sales_to_date` it does not.
    ends_as_time = _has(words[-1:], _DATES_AND_TIMES, "date", "time") and "to" not in words[-2:]
    if _has(words, _DURATIONS) or (_has(words, _AMOUNTS) and not ends_as_time):
        return False
    if {"doy", "yday", "dayofyear"} & {*words} or {"day", "of", "year"} <= {*words}:
        return within(0, 367)
    if "midnight" in words:
        return within(0, 86_400e3)
    if words[-1:] in (["hour"], ["tod"]) or {"of", "day"} <= {*words}:
        return within(0, 24) or ("time" in words and within(0, 86400))
    is_dated = _has(words, _DATES, "date", "timestamp", "datetime")
    if not (is_dated or _has(words, _TIMES, "time", "year")):
        if low < 1500:  # Most columns end here. Every range below starts higher.
            return False
        in_years = within(1500, 2100) and _is_evenly_spaced(info.stats)
        return in_years or within(2.4e6, 2.47e6) or (is_epoch(9e8, 2.2e9) and high < 1.5 * low)
    is_day_number = any(within(*days) for days in _DAY_NUMBERS)
    core = [word for word in words if word not in _TIME_UNITS]
    return (
        (is_dated and ends_as_time and high >= 1000)
        or _has(core[-1:], _STAMPS, "timestamp")
        or (is_series and _has(core[-1:], _ELAPSING, "time"))
        or (any(word.endswith("time") for word in words) and _is_time_of_day(info.stats, words))
        or is_epoch(3e8, 4.2e9)
        or (within(1000, 2200) and (high < 1.2 * low or _has(words, _set("yr"), "year")))
        or (is_day_number and (high < 1.3 * low or is_dated or "day" in words))
        or _is_evenly_spaced(info.stats)
    )


def _has_sibling(info: ColumnInfo, word: str, *others: str) -> bool:
    """Whether the table has a column with the same name but for this word."""
    return any(info.name.lower().replace(word, other) in info.table for other in others)


def _other_axis(info: ColumnInfo, own: str, other: str) -> str | None:
    """The column whose name is the same but for its axis, as POINT_Y is to POINT_X."""
    name = info.name.lower()
    places = (at for at, letter in enumerate(name) if letter == own)
    siblings = (name[:at] + other + name[at + 1 :] for at in places)
    return next((sibling for sibling in siblings if sibling in info.table), None)


def _limit_of_axes(x: ColumnStats, y: ColumnStats, names_a_shape: bool) -> float | None:
    """Whether the values of two axes are degrees, or places on a map's grid."""
    (west, east), (south, north) = _usual_range(x), _usual_range(y)
    # Other pairs, as of a sensor or a projection, lie around zero or start there.
    is_a_region = abs(y.centre) >= max(10, 3 * y.scale)
    if west >= -180 and east <= 180 and south >= -90 and north <= 90:
        is_precise = all(each.decimals is None or each.decimals >= 4 for each in (x, y))
        spans_the_globe = west < -90 and east > 90 and y.scale < 0.6 * x.scale
        is_likely = names_a_shape or (is_precise and (is_a_region or spans_the_globe))
        return DEGREES if is_likely else None
    is_on_a_grid = all(5e4 <= each.typical_size <= 2e7 for each in (x, y))
    return METRES if is_on_a_grid and (names_a_shape or is_a_region) else None


def _limit_by_values(info: ColumnInfo, words: list[str]) -> float | None:
    own, other = ("x", "y") if "x" in words else ("y", "x")
    sibling = info.table.get(_other_axis(info, own, other) or "")
    names_a_shape = _has(words, _PARTS_OF_SHAPES | _POINTS)
    # Three axes without such a name are those of a sensor or a model.
    if not sibling or not len(sibling.body) or (_other_axis(info, own, "z") and not names_a_shape):
        return None
    x, y = (info.stats, sibling) if own == "x" else (sibling, info.stats)
    return _limit_of_axes(x, y, names_a_shape)


def _is_beside_other_degrees(info: ColumnInfo, words: list[str]) -> bool:
    """Under any names: two neighbours with five to eight decimals, that place a far-off region.

    Nearer to the prime meridian, degrees cannot be told from a temperature and a humidity.
    """
    is_of_their_size = 10 <= info.stats.typical_size <= 180
    if info.stats.decimals not in range(5, 9) or not is_of_their_size or _has(words, _AMOUNTS):
        return False
    for other in (info.table[name] for name in info.neighbours):
        if other and other.decimals == info.stats.decimals:
            for x, y in ((info.stats, other), (other, info.stats)):
                (west, east), (south, north) = _usual_range(x), _usual_range(y)
                is_far_off = -170 <= west <= east <= -50 or 100 <= west <= east <= 180
                if is_far_off and -56 <= south <= north <= 56 and _limit_of_axes(x, y, False):
                    return True
    return False


def coordinate_limit(info: ColumnInfo) -> float | None:
    """The largest move of a coordinate; None for any other column."""
    words, name = _words(info.name), info.name.lower()
    low, high = _usual_range(info.stats)
    # `lat` may be a latency or a part of a word, and `long` an adjective.
    is_latitude = "lat" in name and (
        _has_sibling(info, "lat", "lon", "long", "lng")
        or ("lat" in words and not _has(words, _LATENCIES))
    )
    if is_latitude or _has(words, _LATITUDES, "latitude"):
        return DEGREES if low >= -90 and high <= 90 else None
    is_longitude = words == ["long"] or any(
        word in name and _has_sibling(info, word, "lat") for word in ("long", "lon", "lng")
    )
    if is_longitude or _has(words, _LONGITUDES, "longitude"):
        return DEGREES if low >= -180 and high <= 360 else None
    if info.is_listed and _has(words[-1:], _PLACES | _POINTS):
        return DEGREES if low >= -180 and high <= 180 else None
    if words and words[-1][-1] in "xy" and words[-1][:-1] in _PLACE_WORDS:  # As in POINTX.
        words = [*words[:-1], words[-1][:-1], words[-1][-1]]
    is_axis = "x" in words or "y" in words
    if (is_axis and _has(words, _PLACES)) or _has(words, _ON_A_MAP):
        return DEGREES if low >= -180 and high <= 180 else METRES
    if is_axis:
        return _limit_by_values(info, words)
    return DEGREES if _is_beside_other_degrees(info, words) else None


def is_geometry(column: Column, for_sure: bool = False) -> bool:
    """Whether the column may hold places whole, such as "POINT (4.9 52.4)" or its binary form."""
    if column.number or column.is_inner:
        return False
    words, kind = _words(column.name), column.type_name.lower()
    if _has(words, _GEOMETRIES, "geom", "geometry") or "geo" in kind:
        return True
    return not for_sure and ("binary" in kind or "blob" in kind or _has(words, _MAY_BE_GEOMETRIES))


def _is_key(info: ColumnInfo) -> bool:
    """Whether fractions name things, as 48213.02 does a household's second member.

    The name may say so, or the values: after the point they count up, and never come near one.
    """
    stats, words = info.stats, _words(info.name)
    if stats.decimals is None or stats.is_whole:
        return False
    ends_as_id = _has(words[-1:], _KEYS, "id") and not words[-1].endswith(_OTHER_ENDINGS)
    if _has(words[-1:], _KEYS) or (ends_as_id and stats.typical_size >= 100):
        return True
    some = stats.body[:: len(stats.body) // 7 + 1].tolist()
    if some[0] < 0 or any(value % 1 >= 0.6 for value in some):
        return False
    wholes, fractions = np.divmod(np.unique(stats.body), 1)
    # Halves and quarters are amounts.
    counted = wholes[(4 * fractions) % 1 != 0]
    return bool(fractions.max() < 0.595 and len(counted) >= 30 and len(np.unique(counted)) >= 8)


def _has_few_levels(info: ColumnInfo) -> bool:
    """Whether the column has only a few different values, such as the levels of a scale."""
    stats, profile = info.stats, info.profile
    if stats.distinct > _MOST_LEVELS + len(stats.spikes) + 1:
        return False
    # In a tiny table, or the sample of a sparse column, few values say nothing of a scale.
    levels = len(np.unique(stats.body))
    recur = len(profile.sample if profile.complete else stats.body) >= 4 * stats.distinct
    return levels <= _MOST_LEVELS and recur


def kind_that_stays(
    info: ColumnInfo, is_series: bool = False
) -> Literal["times", "keys", "levels"] | None:
    """What the column holds, if any move would harm it."""
    if is_time(info, is_series):
        return "times"
    if _is_key(info):
        return "keys"
    return "levels" if _has_few_levels(info) else None


def is_measurement(info: ColumnInfo) -> bool:
    """A measurement on a step such as 0.02 or 0.05. Unlike a price, it may leave that step."""
    step = info.stats.step
    is_fine = step is not None and step.tick <= 5 and step.decimals >= 2
    return is_fine and _has(_words(info.name), _MEASUREMENTS)


def _is_label(info: ColumnInfo) -> bool:
    """Whether the name or the range of whole numbers is that of ids, codes, dates or times."""
    words, stats = _words(info.name), info.stats
    is_id = any(word.endswith("id") and not word.endswith(("aid", "bid")) for word in words)
    if is_id or _has(words, _LABELS, "key", "code") or _has(words[-1:], _set("num number")):
        return True
    low, high = _usual_range(stats, 1000)
    is_clock = "time" in words and high <= 2400 and high > 100 and np.all(stats.body % 100 < 60)
    is_calendar = _has(words[-1:], _CALENDAR) and "per" not in words
    return bool(is_clock or is_calendar or is_time(info) or (low >= 1800 and high <= 2100))


def is_amount(info: ColumnInfo) -> bool:
    """Whether whole numbers look like quantities, rather than ids, codes or dates."""
    words, stats = _words(info.name), info.stats
    if stats.distinct < 5 or stats.body[0] == stats.body[-1] or coordinate_limit(info):
        return False
    if names_an_amount(info.name):
        return True
    if _is_label(info):
        return False
    if _has(words, _AMOUNTS):
        return True
    sample = info.profile.sample
    if stats.distinct < 20 or np.mean(sample[1:] >= sample[:-1]) > 0.95:
        return False
    # A series wanders up and down by a little at a time, which no id does.
    changes = np.diff(sample)
    goes_both_ways = min(np.mean(changes > 0), np.mean(changes < 0)) > 0.3
    if goes_both_ways and np.quantile(np.abs(changes), 0.9) < 0.5 * stats.scale:
        return True
    # Ids fill their range evenly, and codes fall in clumps. Amounts thin out towards their top.
    counts = _histogram(stats, 10, *_usual_range(stats, 1000))
    is_clumped = np.count_nonzero(counts[:8] == 0) >= 3 and counts[0] < 0.5 * counts.sum()
    return bool(counts[-1] < 0.5 * counts.mean() and not is_clumped)


def meaning_of_whole_numbers(info: ColumnInfo) -> Literal["amounts", "labels"] | None:
    """As `is_amount`, but small counts and scores are amounts too. None if nothing tells."""
    words, sample = _words(info.name), info.profile.sample
    levels, counts = np.unique(sample[~np.isin(sample, info.stats.codes)], return_counts=True)
    if len(levels) < 3 or _has(words[-1:], _CATEGORIES):
        return "labels"
    if is_amount(info) or names_an_amount(info.name) or _has(words[-1:], _SCORES):
        return "amounts"
    if len(words) > 1 and words[0] in ("n", "num", "nb", "number") and words[-1] not in _KEYS:
        return "amounts"
    # Ids are nearly all different, or very many.
    if _is_label(info) or _has(words, _CATEGORIES) or len(levels) > min(200, len(sample) / 4):
        return "labels"
    # A count starts near zero, and grows ever rarer.
    tail = counts[counts.argmax() :]
    thins_out = len(tail) > 2 and 10 * tail[-1] < tail[0] and np.all(np.diff(tail[:4]) < 0)
    return "amounts" if _has(words, _SCORES | _AMOUNTS) or (levels[0] == 0 and thins_out) else None


def names_an_amount(name: str) -> bool:
    return _has(_words(name)[-1:], _AMOUNTS)


def names_a_code(name: str) -> bool:
    return _has(_words(name)[-1:], _CODES, "code")


def names_a_row(name: str) -> bool:
    """Whether a column of this name would tell rows apart."""
    words = _words(name)[-1:]
    return _has(words, _LABELS | _DATES_AND_TIMES | _ROW_NAMES, "id", "name", "date", "code")
