"""What a run on files learns of its data as it streams past, when the plan came from elsewhere."""

from typing import Self

import numpy as np

from tabwm_fast.schemes.bins.planning.proof import MAY_BE_TOO_SMALL, is_ample, is_sure_of_proof
from tabwm_fast.schemes.drift import Refusing, Watch, rows_in, sample_of
from tabwm_fast.schemes.plan import TOO_SMALL, Plan, PlannedColumn
from tabwm_kernels.jit import Floats
from tabwm_kernels.method.cells import Cells

_SAMPLE = 1024


class OfSavedPlan(Refusing):
    """It also gathers distinct values, until there are plainly enough for proof."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._is_ample = plan, False
        # Threads only append, so none loses what another has seen.
        self._seen: dict[str, list[Floats]] = {column.name: [] for column in plan.columns}
        self._finite = 0
        self._is_partial = False

    def see(self, planned: PlannedColumn, cells: Cells) -> None:
        super().see(planned, cells)
        if self._is_ample:
            return
        values = sample_of(cells, _SAMPLE)
        values = values[np.isfinite(values) & (values != 0)]
        self._finite += len(values)
        self._is_partial |= rows_in(cells) > _SAMPLE
        self._add(planned, values)

    def _add(self, planned: PlannedColumn, values: Floats) -> None:
        held = self._seen[planned.name]
        known = np.unique(np.concatenate([*held[-1:], values]))
        if not held or len(known) > len(held[-1]):
            held.append(known)
        if len(known) > 4 * _SAMPLE or is_ample(planned, known):
            self._is_ample = True

    def learn_from(self, copy: Self) -> None:
        self._is_ample |= copy._is_ample
        self._is_partial |= copy._is_partial
        self._finite += copy._finite
        for planned in () if self._is_ample else self._plan.columns:
            self._add(planned, np.concatenate([[], *copy._seen[planned.name]]))

    def warnings(self) -> list[str]:
        is_known = any(w.startswith((TOO_SMALL, MAY_BE_TOO_SMALL)) for w in self._plan.warnings)
        if self._is_ample or is_known or not self._finite:
            return []
        seen = {name: np.unique(np.concatenate([[], *held])) for name, held in self._seen.items()}
        # A sample that still meets new values says nothing of how many there are.
        if self._is_partial and 4 * sum(map(len, seen.values())) > self._finite:
            return []
        return [] if is_sure_of_proof(self._plan, seen) else [MAY_BE_TOO_SMALL]


class OfPlanFromHead(Watch):
    """The rest of a pipe may well lie far from its head: it may be sorted."""

    def __init__(self) -> None:
        self._problems: dict[str, None] = {}

    def object(self, problem: str) -> None:
        self._problems[f"past the head of the pipe, {problem}"] = None

    def warnings(self) -> list[str]:
        return list(self._problems)
