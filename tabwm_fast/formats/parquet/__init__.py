"""Parquet, one column chunk at a time: marked chunks are rewritten, all others are copied."""
