"""What else to try after a "not found"."""

from collections.abc import Sequence

NOTHING_TO_TEST = "nothing to test: no numeric column holds values that could carry the mark"
_OPTIONS = (
    "--plan PLAN finds renamed columns, and the paper's schemes",
    "--rescaled finds columns that were converted, shifted or standardised",
    "--original PATH finds the mark under noise and rounding, given the unmarked table",
)


def suggestions(
    warnings: Sequence[str], has_plan: bool, is_rescaled: bool, has_original: bool
) -> tuple[str, ...]:
    """The options that were left out. The original shows all that --rescaled would."""
    given = has_plan, is_rescaled or has_original, has_original
    untried = (option for option, is_given in zip(_OPTIONS, given, strict=True) if not is_given)
    return () if NOTHING_TO_TEST in warnings else tuple(untried)
