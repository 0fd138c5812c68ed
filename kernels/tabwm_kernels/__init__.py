"""Numba kernels of tabwm-fast: arrays and scalars in and out. Not a public interface."""
