"""Read numbers as people write them: with signs, currency, grouping and either decimal mark.

A cell that is not in the plain form is first copied out in it. The few that are hard to round are
left there, for Arrow.
"""

import math

import numpy as np

from tabwm_kernels.arrays import Array, Bytes, Floats, Ints, writes
from tabwm_kernels.intrinsics import load_byte, prefetch, trailing_zeros, word_at
from tabwm_kernels.jit import helper, kernel, routine, unsigned
from tabwm_kernels.text.doubles import nearest_double

_CODES = (
    "AED AFN ALL AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BHD BIF BMD BND BOB BRL BSD BTC BTN"
    " BWP BYN BZD CAD CDF CHF CLP CNH CNY COP CRC CUP CVE CZK DJF DKK DOP DZD EGP ERN ETB ETH EUR"
    " FJD GBP GBX GEL GHS GIP GMD GNF GTQ GYD HKD HNL HRK HTG HUF IDR ILS INR IQD IRR ISK JMD JOD"
    " JPY KES KGS KHR KMF KRW KWD KYD KZT LAK LBP LKR LRD LSL LYD MAD MDL MGA MKD MMK MNT MOP MRU"
    " MUR MVR MWK MXN MYR MZN NAD NGN NIO NOK NPR NZD OMR PAB PEN PGK PHP PKR PLN PYG QAR RMB RON"
    " RSD RUB RWF SAR SBD SCR SDG SEK SGD SLE SOS SRD SSP SYP SZL THB TJS TMT TND TOP TRY TTD TWD"
    " TZS UAH UGX USD UYU UZS VES VND VUV WST XAF XCD XOF XPF YER ZAR ZMW ZWG"
)
_SIGNS = (
    "R$ US$ U$S A$ AU$ C$ CA$ Can$ NZ$ HK$ S$ SG$ NT$ MX$ Mex$ RD$ J$ N$ $US $CA CN¥ JP¥ E£ kr kr."
    " Kr Kr. zł Kč Ft lei Lei kn din Fr. SFr. Rs Rs. Rp Rp. RM TL KSh Ksh S/ S/. Bs Bs. Gs. Euro"
    " euro euros eur usd gbp chf руб руб. грн лв лв. ₽ ₩ ₪ ₺ ₫ ₴ ₦ ₱ ₸ ₡ ₵ ₿ ฿ ৳ đ 元 円 원 ￥"  # noqa: RUF001
)
_LONGEST = 7
# Each as an integer of its UTF-8 bytes, in order. "R " is the rand: without the space it is a code.
_KNOWN = np.array(
    sorted(int.from_bytes(name.encode()) for name in [*_CODES.split(), *_SIGNS.split(), "R "])
)


@routine
def _is_known(word: int) -> bool:
    low, high = 0, len(_KNOWN) - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if _KNOWN[middle] < word else (low, middle)
    return bool(_KNOWN[low] == word)


@routine
def currency_size(data: Bytes, at: int, end: int) -> int:
    """The bytes of the longest currency that starts here; 0 for none."""
    word = size = 0
    for i in range(at, min(at + _LONGEST, end)):
        word = word << 8 | int(np.int64(data[i]))
        # Only where a word ends, which spares most searches in a column of text.
        goes_on = i + 1 < end and 97 <= data[i + 1] | 32 <= 122
        if not goes_on and _is_known(word):
            size = i + 1 - at
        if data[i] <= 57 and data[i] not in (36, 46, 47):
            break
    return size


BLANK, NUMBER, TEXT = range(3)
DOT, COMMA, MINUS, PLUS, ZERO, LETTER_E, DOLLAR, CLOSING = b".,-+0e$)"
_PADDING, _SIGN, _NEGATIVE, _SYMBOL, _OTHER = range(5)

# Entries in a cell's description. FIRST and LAST bound its digits, marks and exponent.
# DECIMALS is -1 without a decimal mark. The others are positions and sizes, or 0 for none.
STATUS, FIRST, LAST, WHOLE_DIGITS, DECIMALS, SEPARATOR, SEPARATOR_SIZE, GROUP, EXPONENT = range(9)
FIELDS = 9
EACH_BYTE = 0x0101010101010101
_TENS = 10 ** np.arange(9)


@helper
def is_digit(data: Bytes, at: int, end: int) -> bool:
    return bool(at < end and 48 <= data[at] <= 57)


@routine
def _symbol(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The kind and size of the character at `at`, in UTF-8 or a Western code page."""
    size = 3 if data[at] == 0xE2 else (2 if data[at] == 0xC2 else 1)
    code = 0
    for i in range(at, min(at + size, end)):
        code = code << 8 | int(np.int64(data[i]))
    if code in (0x20, 0x09, 0xA0, 0xC2A0, 0xE280AF, 0xE28089, 0x27, 0xE28099):
        return _PADDING, size  # Spaces and apostrophes, which also part groups of digits.
    if code in (0x2D, 0x28, 0xE28892):
        return _NEGATIVE, size
    if code in (0x24, 0x25, 0x29, 0x80, 0xA3, 0xA5, 0xC2A3, 0xC2A5, 0xE282AC, 0xE282B9):
        return _SYMBOL, size
    return _SIGN if code == 0x2B else _OTHER, size


@routine
def _skip_affix(data: Bytes, at: int, end: int) -> tuple[int, int, int, int]:
    """The position after signs, symbols and padding; how many are signs, negate, or are symbols."""
    signs = negations = symbols = 0
    may_name_currency = True
    while at < end and not is_digit(data, at, end):
        kind, size = _symbol(data, at, end)
        if kind == _OTHER or (data[at] == DOLLAR and at + 1 < end and data[at + 1] > 64):
            named = currency_size(data, at, end) if may_name_currency and data[at] != DOT else 0
            if named:
                kind, size, may_name_currency = _SYMBOL, named, False
            elif kind == _OTHER:
                break
        signs += kind in (_SIGN, _NEGATIVE)
        negations += kind == _NEGATIVE
        symbols += kind == _SYMBOL and data[at] != CLOSING
        at += size
    return at, signs, negations, symbols


@helper
def _copy_digits(data: Bytes, at: int, end: int, out: Bytes, written: int) -> int:
    count = 0
    while is_digit(data, at + count, end):
        out[written + count] = data[at + count]
        count += 1
    return count


@routine
def _read_whole_part(
    data: Bytes, at: int, end: int, mark: int, out: Bytes, written: int, cell: Array
) -> int:
    """Returns the position after it, or -1 if its groups are not groups of thousands."""
    total = group = _copy_digits(data, at, end, out, written)
    may_group = 1 <= group <= 3 and data[at] != ZERO
    at += group
    while may_group and at < end and data[at] != mark:
        kind, size = (_PADDING, 1) if data[at] == DOT + COMMA - mark else _symbol(data, at, end)
        if kind != _PADDING or not is_digit(data, at + size, end):
            break
        if cell[SEPARATOR]:
            cell[GROUP] = group
        cell[SEPARATOR], cell[SEPARATOR_SIZE] = at, size
        group = _copy_digits(data, at + size, end, out, written + total)
        total, at = total + group, at + size + group
        if not 2 <= group <= 3:
            return -1
    cell[WHOLE_DIGITS] = total
    return -1 if cell[SEPARATOR] and group != 3 else at


@routine
def _read_number(
    data: Bytes, at: int, end: int, mark: int, out: Bytes, written: int, cell: Array
) -> int:
    """Returns the position in `out` after the plain form, or -1 if the cell is no number."""
    sign_place = written
    at, signs, negations, symbols = _skip_affix(data, at, end)
    cell[FIRST] = cell[LAST] = at
    if at >= end:  # The accounting format writes zero as a dash beside the currency.
        out[written] = ZERO
        is_dash = symbols == negations == signs == 1 and data[end - 1] != CLOSING
        return written + 1 if is_dash else -1
    at = _read_whole_part(data, at, end, mark, out, written + 1, cell)
    if at < 0:
        return -1
    written += 1 + cell[WHOLE_DIGITS]
    if at < end and data[at] == mark:
        out[written] = DOT
        count = cell[DECIMALS] = _copy_digits(data, at + 1, end, out, written + 1)
        at, written = at + 1 + count, written + 1 + count
    if cell[WHOLE_DIGITS] == 0 and cell[DECIMALS] <= 0:
        return -1
    while cell[DECIMALS] == 0 and at < end and data[at] == MINUS:  # "12,-" is a round amount.
        at += 1
    if at + 1 < end and data[at] | 32 == LETTER_E and data[at + 1] < 64:
        lead = 2 if data[at + 1] == PLUS or data[at + 1] == MINUS else 1
        out[written], out[written + 1] = LETTER_E, data[at + 1]
        count = _copy_digits(data, at + lead, end, out, written + lead)
        if not 1 <= count <= 3:
            return -1
        cell[EXPONENT], at, written = at, at + lead + count, written + lead + count
    cell[LAST] = at
    at, late_signs, late_negations, _ = _skip_affix(data, at, end)
    out[sign_place] = MINUS if negations + late_negations else ZERO
    return written if at == end and signs + late_signs <= 1 else -1


@helper
def add_digits(data: Bytes, at: int, end: int, whole: int) -> tuple[int, int]:
    """Eight at a time. Returns the position after them, and `whole` with them, wrapped round."""
    count = 8
    while count == 8:
        word = word_at(data, at) ^ (ZERO * EACH_BYTE)
        over_nine = ((word + 0x76 * EACH_BYTE) | word) & (EACH_BYTE << 7)
        count = min(trailing_zeros(unsigned(over_nine)) >> 3, end - at)
        word = word << (32 - 4 * count) << (32 - 4 * count)
        word = (word * 10 + (word >> 8)) & 0x00FF00FF00FF00FF
        word = (word * 100 + (word >> 16)) & 0x0000FFFF0000FFFF
        whole = whole * _TENS[unsigned(count)] + ((word * 10000 + (word >> 32)) & 0xFFFFFFFF)
        at += count
    return at, whole


@helper
def _read_plain(data: Bytes, at: int, end: int, mark: int) -> tuple[float, int, int, int, int]:
    """A form such as -12.5e3: its value, or else NaN; FIRST, WHOLE_DIGITS, DECIMALS, EXPONENT."""
    is_negative = load_byte(data, at) == MINUS
    first = at + is_negative
    at, whole = add_digits(data, first, end, 0)
    whole_digits, decimals, exponent, power = at - first, -1, 0, 0
    if at < end and load_byte(data, at) == mark:
        after, whole = add_digits(data, at + 1, end, whole)
        decimals, at = after - at - 1, after
    digits = whole_digits + max(decimals, 0)
    is_number = digits > 0
    if at + 1 < end and load_byte(data, at) | 32 == LETTER_E:
        exponent, sign = at, load_byte(data, at + 1)
        lead = at + 1 + int((sign == PLUS) | (sign == MINUS))
        at, power = add_digits(data, lead, end, 0)
        power, is_number = -power if sign == MINUS else power, is_number & (1 <= at - lead <= 3)
    if digits > 19:  # Leading zeros take no room.
        for i in range(first, end):
            if load_byte(data, i) != ZERO and load_byte(data, i) != mark:
                break
            digits -= load_byte(data, i) == ZERO
    size = math.nan
    if is_number and at == end and digits <= 19:
        size = nearest_double(whole, power - max(decimals, 0), digits)
    return size * (1 - 2 * is_negative), first, whole_digits, decimals, exponent


@routine
def _read_freely(
    data: Bytes, at: int, end: int, mark: int, out: Bytes, written: int, cell: Array
) -> tuple[float, int]:
    """The value, and where its plain form ends in `out`."""
    while at < end and data[at] <= 32:
        at += 1
    after = _read_number(data, at, end, mark, out, written, cell) if at < end else -1
    if after < 0:
        cell[STATUS] = TEXT if at < end else BLANK
        return math.nan, written
    cell[STATUS] = NUMBER
    return _read_plain(out, written, after, DOT)[0], after


@kernel(
    values=writes("float64"), cells=writes("int32", 2), out=writes("uint8"), bounds=writes("int64")
)
def read_numbers(
    data: Bytes,
    starts: Ints,
    ends: Ints,
    marks: Bytes,
    values: Floats,
    cells: Array,
    out: Bytes,
    bounds: Ints,
) -> tuple[int, int]:
    """Describe the cells of equally long columns, with a decimal mark for each.

    Returns how many are text, and how many are hard. A hard one is a NUMBER whose value is NaN:
    its plain form is left in `out`, which needs two more bytes than each cell, between `bounds`.
    """
    words = hard = bounds[0] = 0
    rows = len(starts) // len(marks)
    for column in range(len(marks)):
        mark = load_byte(marks, column)
        for row in range(rows):
            i = unsigned(column * rows + row)
            at, end, cell, value = starts[i], ends[i], cells[i], math.nan
            prefetch(data, starts[min(i + unsigned(8), unsigned(len(starts) - 1))])
            for field in range(FIELDS):
                cell[field] = -1 if field == DECIMALS else 0
            if at < end:
                value, first, whole_digits, decimals, exponent = _read_plain(data, at, end, mark)
                if math.isnan(value):
                    value, after = _read_freely(data, at, end, mark, out, bounds[hard], cell)
                    words += cell[STATUS] == TEXT
                    if cell[STATUS] == NUMBER and math.isnan(value):
                        hard += 1
                        bounds[hard] = after
                else:
                    cell[STATUS], cell[FIRST], cell[LAST] = NUMBER, first, end
                    cell[WHOLE_DIGITS], cell[DECIMALS] = whole_digits, decimals
                    cell[EXPONENT] = exponent
            values[i] = value
    return words, hard
