"""Arrow arrays and record batches, to and from the kernels' cells.

Nothing in the core calls `pyarrow.array` or `pyarrow.scalar`: they import pandas if it is there.
"""
