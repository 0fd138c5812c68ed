"""The watermark's own loops: bin, move and count values of every stored kind."""
