"""The evidence as one self-contained HTML page, for a reader who is no statistician."""
