"""Carry DuckDB's columns through Arrow and back, with nothing lost on the way."""

from typing import Any

import duckdb

BEFORE_2 = int(duckdb.__version__.split(".")[0]) < 2
# Arrow's forms of these drop an offset, add padding or overflow. Their text is exact.
_AS_TEXT = ("time with time zone", "bit", "uhugeint", "interval")
_VARIANT_PARTS = "STRUCT(metadata BLOB, value BLOB)"


def _carrier(kind: Any) -> Any:
    """The type with text in place of each part that Arrow would change; None if it has none."""
    if kind.id in _AS_TEXT:
        return duckdb.sqltype("VARCHAR")
    if kind.id not in ("list", "array", "map", "struct", "tuple", "union"):
        return None
    # An array's size comes after its child, and a union's tag before its members.
    children = {"array": kind.children[:1], "union": kind.children[1:]}.get(kind.id, kind.children)
    carriers = [_carrier(child) for _, child in children]
    if all(carrier is None for carrier in carriers):
        return None
    parts = {
        name or f"v{number}": child if carrier is None else carrier
        for number, ((name, child), carrier) in enumerate(zip(children, carriers, strict=True))
    }
    if kind.id in ("list", "array"):
        return duckdb.list_type(*parts.values())
    if kind.id == "map":
        return duckdb.map_type(*parts.values())
    return duckdb.union_type(parts) if kind.id == "union" else duckdb.struct_type(parts)


def _needs_bytes(kind: Any) -> bool:
    return BEFORE_2 and bool(kind.id == "variant")


def in_transit(column: Any, kind: Any) -> Any:
    if _needs_bytes(kind):
        parts = f"variant_to_parquet_variant({column})::{_VARIANT_PARTS}"
        return duckdb.SQLExpression(
            f"if({column} IS NULL, NULL, ({parts}).metadata || ({parts}).value)"
        )
    return column if (carrier := _carrier(kind)) is None else column.cast(carrier)


def restored(column: Any, kind: Any) -> Any:
    """The cast also serves the types that Arrow has no word for, such as UUID and ENUM."""
    if _needs_bytes(kind):
        return duckdb.FunctionExpression("variant_bytes_to_variant", column)
    return column.cast(kind)
