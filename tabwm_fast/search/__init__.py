"""Search a leak for the mark: find its tables, run the detectors on each, combine the results."""
