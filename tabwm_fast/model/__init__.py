"""What all layers share: keys, grids, steps, tallies, and samples of a table's columns.

Nothing here knows a file format or a scheme.
"""
