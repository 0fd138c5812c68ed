"""Formats that are searched for a mark, but never written. Each may hold several tables."""
