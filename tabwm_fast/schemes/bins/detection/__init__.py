"""Search for a bins mark: in counts of bins, against the original, or after a rescaling."""
