"""Mark by rows: make each chosen row agree with its slot's bit, or else leave it out."""

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.edits import cells_at
from tabwm_fast.errors import PlanMismatchError, TabwmError, listed
from tabwm_fast.model.key import Key, fold, slot_bits
from tabwm_fast.model.names import NameIndex
from tabwm_fast.model.source import Column
from tabwm_fast.schemes.base import BatchMarker, KeyedPlan
from tabwm_fast.schemes.plan import KEEP_ROWS_MARK, Plan, RowRules
from tabwm_fast.schemes.report import WHOLE_ROWS, Counts
from tabwm_fast.schemes.rows.carriers import (
    NO_PARITY,
    as_anchor,
    carrier_for,
    carriers_of,
    holds_numbers,
)
from tabwm_fast.schemes.rows.hashing import SLOTS, ChosenRows, chosen_rows, hash_anchor, hash_cells
from tabwm_fast.schemes.rows.proof import ROWS_FOR_PROOF, carrying_share
from tabwm_kernels.arrays import Array


def rules_of(plan: Plan) -> RowRules:
    assert plan.row_rules
    return plan.row_rules


def mark_id(plan: Plan) -> str:
    """The same for plans that choose the same rows and read them alike. It hides the salt."""
    rules = rules_of(plan)
    anchors = [list(map(fold, anchor.columns)) for anchor in rules.anchors]
    carriers = [(fold(c.name), c.width, c.phase, c.holds_times, c.pairs) for c in plan.columns]
    content = json.dumps([rules.rate, rules.drop_rows, anchors, carriers]).encode()
    return hashlib.sha256(rules.salt + content).hexdigest()[:16]


def packed_bits(key: Key, rules: RowRules, anchor: int) -> bytes:
    names = map(fold, rules.anchors[anchor].columns)
    return slot_bits(key, "\0".join([rules.salt.hex(), str(anchor), *names]), SLOTS // 8)


class RowChooser:
    """A plan, bound to one table's columns: which rows it chooses, and for which carrier."""

    def __init__(self, plan: Plan, columns: Sequence[Column]) -> None:
        self.rules, index = rules_of(plan), NameIndex(columns)

        def position(name: str, role: str) -> int:
            at = index.position(name, f", but the plan {role}; {KEEP_ROWS_MARK}", PlanMismatchError)
            if columns[at].parent:
                raise TabwmError(f"planned column {name!r} is now nested; fit a new plan")
            return at

        self.writes = [position(column.name, "marks it") for column in plan.columns]
        self._anchors = [
            [position(name, "chooses rows by it") for name in anchor.columns]
            for anchor in self.rules.anchors
        ]
        self.reads = sorted({*self.writes, *(at for anchor in self._anchors for at in anchor)})
        self.carriers = [carrier_for(column, self.rules.salt) for column in plan.columns]
        self._carriers_of = [carriers_of(anchor, plan.columns) for anchor in self.rules.anchors]
        pairs = zip(self.writes, plan.columns, strict=True)
        self.number_carriers = {at for at, column in pairs if holds_numbers(column)}

    def anchor_hashes(self, batch: Sequence[pa.Array]) -> list[Array]:
        arrays, salt = dict(zip(self.reads, batch, strict=True)), self.rules.salt
        cells = {
            at: hash_cells(as_anchor(arrays[at], at in self.number_carriers), salt)
            for at in {at for anchor in self._anchors for at in anchor}
        }
        return [hash_anchor([cells[at] for at in anchor], salt) for anchor in self._anchors]

    def chosen(self, hashes: Sequence[Array]) -> list[ChosenRows]:
        return [chosen_rows(own, self.rules, anchor) for anchor, own in enumerate(hashes)]

    def rows_of_carrier(
        self, chosen: Sequence[ChosenRows], carrier: int
    ) -> tuple[ChosenRows, Array]:
        """Its rows in order, and the anchor of each. Where two choose one row, the first counts."""
        own = [
            rows.carried_by(theirs.index(carrier), len(theirs))
            if carrier in theirs
            else rows.where(np.zeros(len(rows.rows), bool))
            for rows, theirs in zip(chosen, self._carriers_of, strict=True)
        ]
        anchors = np.repeat(np.arange(len(own)), [len(each.rows) for each in own])
        joined = ChosenRows(*map(np.concatenate, zip(*own, strict=True)))
        _, firsts = np.unique(joined.rows, return_index=True)
        return joined.where(firsts), anchors[firsts]


class RowMarker(BatchMarker):
    def __init__(self, plan: Plan, bits: Array, columns: Sequence[Column]) -> None:
        self._plan, self._bits = plan, bits
        self._chooser = chooser = RowChooser(plan, columns)
        self.reads, self.writes, self.planned = chooser.reads, chooser.writes, plan.columns
        self.drops_rows = chooser.rules.drop_rows
        if len(set(self.writes)) < len(self.writes):
            raise TabwmError("two planned columns match the same column; fit a new plan")
        for at, carrier in zip(self.writes, chooser.carriers, strict=True):
            if not (carrier.suits(columns[at].number) or columns[at].type_name.lower() == "null"):
                raise PlanMismatchError(
                    f"planned column {carrier.planned.name!r} now has type {columns[at].type_name},"
                    " which cannot hold its mark; cast it back, or fit a new plan"
                )

    def mark(
        self, batch: Sequence[pa.Array], threads: int = 1, inplace: bool = False
    ) -> tuple[list[pa.Array], dict[str, Counts]]:
        chooser, marked, counts = self._chooser, [], {}
        chosen = chooser.chosen(chooser.anchor_hashes(batch))
        for number, (at, carrier) in enumerate(zip(self.writes, chooser.carriers, strict=True)):
            array = batch[self.reads.index(at)]
            own, anchors = chooser.rows_of_carrier(chosen, number)
            parities = carrier.parities(cells_at(array, own.rows))
            agrees = parities == self._bits[anchors, own.slots]
            wrong, moved = own.where(~agrees & (parities != NO_PARITY)), 0
            if len(wrong.rows) or pa.types.is_dictionary(array.type):
                array, moved = carrier.flipped(array, wrong.rows, wrong.goes_up)
            marked.append(array)
            counts[carrier.planned.name] = Counts(len(array), int(agrees.sum()) + moved, moved)
        return marked, counts

    def kept_rows(self, batch: Sequence[pa.Array]) -> tuple[Array, dict[str, Counts]]:
        kept, is_chosen = np.ones(len(batch[0]), bool), np.zeros(len(batch[0]), bool)
        chosen = self._chooser.chosen(self._chooser.anchor_hashes(batch))
        for bits, own in zip(self._bits, chosen, strict=True):
            is_chosen[own.rows] = True
            kept[own.rows[own.sides != bits[own.slots]]] = False
        dropped = len(kept) - int(np.count_nonzero(kept))
        counts = Counts(len(kept), int(np.count_nonzero(is_chosen)) - dropped, dropped)
        return kept, {WHOLE_ROWS: counts}

    def warnings(self, counts: Mapping[str, Counts]) -> Iterable[str]:
        return count_warnings(self._plan, counts, is_whole=False)


class KeyedRows(KeyedPlan):
    def __init__(self, key: Key, plan: Plan) -> None:
        self.plan, rules = plan, rules_of(plan)
        self._packed = b"".join(packed_bits(key, rules, at) for at in range(len(rules.anchors)))

    def bind(self, columns: Sequence[Column]) -> BatchMarker:
        bits = np.unpackbits(np.frombuffer(self._packed, np.uint8), bitorder="little")
        return RowMarker(self.plan, bits.reshape(-1, SLOTS), columns)


def anchor_names(plan: Plan) -> str:
    return listed(rules_of(plan).anchor_columns)


def count_warnings(plan: Plan, counts: Mapping[str, Counts], is_whole: bool) -> Iterator[str]:
    """Warn if far fewer rows took the mark than the plan expects, or far more were changed."""
    rules, rows = rules_of(plan), max((own.rows for own in counts.values()), default=0)
    marked, moved = (sum(own[field] for own in counts.values()) for field in (1, 2))
    # Rows that share an anchor's value are chosen together, so the counts vary more.
    together = 1 / min(anchor.distinct_share for anchor in rules.anchors)

    def leeway(expected: float) -> float:
        return 4 * math.sqrt(together * expected)

    expected, allowed = carrying_share(plan) * rows, 1.5 * rules.rate * rows
    if marked < 0.7 * expected - leeway(expected):
        yield (
            "far fewer rows took the mark than the plan expects: the values of"
            f" {anchor_names(plan)} are missing or repeat, or the cells to change are null, zero"
            " or beyond their planned range. Fit a new plan"
        )
    elif is_whole and rows and marked < ROWS_FOR_PROOF:
        yield (
            f"only {marked} rows carry the mark, which is too few to give proof; mark more rows, or"
            " use a higher --rate"
        )
    if moved > allowed + leeway(allowed) + 8 * together:
        yield (
            f"far more than {rules.rate:.3g} of the rows were"
            f" {'dropped' if rules.drop_rows else 'changed'}, because many share a value of"
            f" {anchor_names(plan)}; fit a new plan, or name another --anchor"
        )
