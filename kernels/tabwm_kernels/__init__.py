"""Numba alone: arrays and scalars in and out. Not a public interface.

The three groups know nothing of each other. What they share lies beside them.
"""
