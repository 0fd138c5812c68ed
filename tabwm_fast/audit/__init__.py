"""What a mark changed, what it would survive, and evidence of it: `verify`, `stress`, `check`."""
