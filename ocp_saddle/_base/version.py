"""The release. It lies here because the files of a result record it."""

__version__ = "0.1.0"
