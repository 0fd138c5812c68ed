"""The bytes of one file that is already open: how each format is read and marked."""
