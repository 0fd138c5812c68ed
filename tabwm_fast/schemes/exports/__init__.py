"""Plan an export: several related tables, each under a scheme, whose joins must still work."""
