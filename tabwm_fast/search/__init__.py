"""A search for the mark: every table that a source holds, in every way that was asked for."""
