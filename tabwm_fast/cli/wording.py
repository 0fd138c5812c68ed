"""Figures as people read them."""

import math


def p_value(log10_p: float) -> str:
    """Rounded up, so that the evidence is never overstated."""
    if log10_p > -3:
        return f"{math.ceil(10**log10_p * 1000 - 1e-9) / 1000:g}"
    return f"1e{math.ceil(log10_p)}" if log10_p < -99 else _scientific(log10_p)


def _scientific(log10_p: float) -> str:
    power = math.floor(log10_p)
    lead = math.ceil(10 ** (log10_p - power) - 1e-9)
    return f"1e{power + 1}" if lead == 10 else f"{lead}e{power}"


def one_in(log10_p: float) -> str:
    """A chance in words. It is rounded up, and past a trillion more digits would tell nothing."""
    odds = math.floor(10 ** min(-log10_p, 12) * (1 + 1e-9))
    for unit, word in ((10**12, "trillion"), (10**9, "billion"), (10**6, "million")):
        if odds >= unit:
            return f"1 in {odds // unit if odds >= 2 * unit else 'a'} {word}"
    return f"1 in {odds:,}"


def size(count: float) -> str:
    for unit, name in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB")):
        if count >= unit:
            return f"{count / unit:,.1f} {name}"
    return f"{count:.0f} bytes"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"
