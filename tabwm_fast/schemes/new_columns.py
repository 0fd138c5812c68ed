"""Notice the columns that a table has gained since its plan was made, which go out unmarked."""

from collections.abc import Iterator

from tabwm_fast.errors import listed
from tabwm_fast.model import semantic_types
from tabwm_fast.model.column_stats import ColumnInfo
from tabwm_fast.model.key import fold
from tabwm_fast.model.names import as_option, qualified
from tabwm_fast.model.source import Source
from tabwm_fast.schemes.base import scheme_of
from tabwm_fast.schemes.plan import Plan, cause_of, every_column
from tabwm_fast.schemes.survey import Survey
from tabwm_fast.shell import quoted_names


def _could_be_marked(info: ColumnInfo, takes_whole_numbers: bool) -> bool:
    if not len(info.stats.body) or info.profile.minimum == info.profile.maximum:
        return False
    if info.stats.is_whole:
        return takes_whole_numbers and semantic_types.meaning_of_whole_numbers(info) == "amounts"
    return semantic_types.kind_that_stays(info) is None


def _markable(source: Source, plan: Plan, may_read: bool) -> list[str]:
    known = {column.name for column in every_column(plan)}
    new = [c for c in source.columns if c.number and c.name not in known and not c.is_nested]
    if not new or (plan.row_rules and plan.row_rules.drop_rows):
        return []
    known = set(map(fold, known))
    # A plan that marks whole numbers would mark more of them.
    takes_wholes = scheme_of(plan).works_on_rows or any(c.decimals == 0 for c in plan.columns)
    new = [column for column in new if fold(column.name) not in known and not column.role]
    fractional = dict.fromkeys(c.name for c in new if c.number and c.number.has_fractions)
    names = dict.fromkeys(column.name for column in new) if takes_wholes else fractional
    if not (may_read and names):
        return list(fractional)
    source.plan_from_head = source.may_skim = True
    survey = Survey(source, names, most_nearby=0)
    source.may_skim = False
    return [name for name in names if _could_be_marked(survey.info[name], takes_wholes)]


def new_column_warnings(source: Source, plan: Plan, may_read: bool = True) -> Iterator[str]:
    """Unless it `may_read`, as it may not a lazy query, it goes by the columns' types."""
    if names := _markable(source, plan, may_read):
        table = next((column.table for column in every_column(plan)), None)
        option = quoted_names(as_option(qualified(table, name) for name in names[:8]))
        yield (
            f"not marked, because the plan was made without them: the new columns {listed(names)}."
            f" Fit a new plan to mark them, or accept this with --exclude {option} (Plan.without)"
        )
    if later := [c.name for c in plan.skipped if cause_of(c).code == "excluded later"]:
        present = {fold(column.name) for column in source.columns}
        if absent := [name for name in later if fold(name) not in present]:
            yield f"there is no column {listed(absent)} to exclude; check the spelling"
