"""Finding the grid of a column that was multiplied or shifted."""
