"""Where bytes live, and how they are read and safely written. It knows nothing of tables."""
