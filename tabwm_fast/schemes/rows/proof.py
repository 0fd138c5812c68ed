"""Foresee how many rows a mark by rows needs to give proof, at the default alpha."""

import math

from tabwm_fast.schemes.plan import Plan, ProofOutlook
from tabwm_fast.schemes.rows.carriers import carriers_of

# Each row that carries the mark is one bit. An alpha of 1e-6 takes 20, and its shares one more.
ROWS_FOR_PROOF = 21
# The chances of falling short beyond which a table is warned of, and refused.
_DOUBTFUL, _HOPELESS = 1e-4, 0.9


def carrying_share(plan: Plan, distinct: bool = False) -> float:
    """The share of the source's rows that will carry the mark.

    With `distinct`, rows that share an anchor's value count once, as they do for the detector.
    """
    rules, shares = plan.row_rules, []
    assert rules
    for anchor in rules.anchors:
        own = [plan.columns[at].markable_share for at in carriers_of(anchor, plan.columns)]
        share = 0.5 if rules.drop_rows else sum(own) / len(own)
        shares.append(share * (anchor.distinct_share if distinct else 1 - anchor.null_share))
    return 2 * rules.rate * sum(shares) / max(len(shares), 1)


def _chance_of_fewer(needed: int, expected: float) -> float:
    """Poisson's, which bounds that of the chosen rows."""
    if not expected:
        return 1.0
    logs = (k * math.log(expected) - expected - math.lgamma(k + 1) for k in range(needed))
    return sum(map(math.exp, logs))


def outlook_for(plan: Plan, rows: float) -> ProofOutlook:
    chance = _chance_of_fewer(ROWS_FOR_PROOF, rows * carrying_share(plan, distinct=True))
    return "likely" if chance < _DOUBTFUL else "doubtful" if chance < _HOPELESS else "hopeless"


def rows_for_proof(plan: Plan, recipients: int = 1) -> int:
    """The leaked rows that give proof 99 times in 100, rounded up to two digits."""
    needed = ROWS_FOR_PROOF + math.ceil(math.log2(recipients))
    expected = float(needed)
    while _chance_of_fewer(needed, expected) > 0.01:
        expected += 0.25
    assert plan.row_rules
    share_left = 1 - plan.row_rules.rate * plan.row_rules.drop_rows
    rows = expected * share_left / carrying_share(plan, distinct=True)
    unit = 10 ** max(0, len(str(int(rows))) - 2)
    return int(math.ceil(rows / unit) * unit)
