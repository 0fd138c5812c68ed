"""File formats: recognise one from a file's first bytes, read it, and write marked copies."""
