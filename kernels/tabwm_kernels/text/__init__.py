"""Delimited text: split it into cells, read their numbers, and write moved ones back."""
