"""Arrow arrays and record batches, to and from the kernels' `Cells`.

Nothing in the core calls `pyarrow.array` or `pyarrow.scalar`: they import pandas if it is there.
"""
