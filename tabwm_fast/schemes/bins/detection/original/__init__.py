"""With the unmarked table at hand, the mark is a faint, known pattern in the difference."""
