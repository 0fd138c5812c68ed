"""What a path names, one file or many: list, guard, open, mark each, and resume."""
