"""The watermark itself: keys, plans, marking rules and evidence. It knows no file or Arrow type."""
