"""Benchmarks. `python -m bench` measures speed, and `python -m bench.paper` repeats the paper."""
