"""Currencies that are written in letters, or with a sign that is not among the commonest."""

import numpy as np

from tabwm_kernels.jit import Bytes, routine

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
