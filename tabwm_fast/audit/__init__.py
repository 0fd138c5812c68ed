"""What a mark changed in a table, and what it would survive: `verify` and `stress`."""
