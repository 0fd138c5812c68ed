"""The ways of marking a table."""
