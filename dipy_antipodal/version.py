"""The package's version. Its own modules import it from here."""

__version__ = "0.6.0"
