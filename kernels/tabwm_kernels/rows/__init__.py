"""The rows scheme's kernels: each cell's canonical bytes, and their keyed hash."""
