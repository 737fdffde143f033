"""The version of the package, and of the results it stores."""

__version__ = "0.1.0"
RESULTS_FORMAT = 1
