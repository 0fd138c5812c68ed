"""The paper's experiments, on this engine."""
