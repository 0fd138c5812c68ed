"""The method's nouns: key, grid, plan and tally, and what is known of a table's columns.

Planning, marking and detection share only what is here. None of it knows a file format.
"""
