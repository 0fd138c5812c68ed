"""Plans and results in words and tables. The command, `print` and notebooks all show these."""
