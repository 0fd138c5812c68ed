"""This package's version, as the command, reports, ledgers and bundles give it."""

__version__ = "0.1.0"
MADE_BY = f"tabwm-fast {__version__}"
