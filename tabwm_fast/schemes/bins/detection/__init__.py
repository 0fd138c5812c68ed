"""From a table to a tally, without the key; and from a tally and a key to a verdict."""
