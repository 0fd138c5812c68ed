"""Make a bins plan from a sample of a table and the user's options. It needs no key."""
