"""The Numba kernels: arrays and scalars in and out. Not a public interface.

`method`, `parquet` and `text` do not import each other. What they share lies beside them.
"""

# The classes for problems with Numba that a user can mend. The calling package puts its own here.
error_class: type[Exception] = RuntimeError
warning_class: type[Warning] = RuntimeWarning
