"""The search for loose numbers: every number of a text or a table, whatever its place."""
