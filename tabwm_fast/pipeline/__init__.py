"""From a path to its marked copies: list the files, check the destination, plan, write, record."""
