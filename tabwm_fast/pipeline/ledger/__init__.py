"""The ledger: a line of JSON for each released copy, with the hash of the line before.

A ledger is one local file, which runs lock and add to; or a folder, in which each run writes files
of its own. `lines.py` has the format, and `reading.py` and `writing.py` serve both kinds.
"""
