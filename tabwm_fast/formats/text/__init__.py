"""CSV and TSV. Marking splices new digits into the file's own bytes, so all else stays."""
