"""Rates: age groups and standard populations, the pooling of rows, and the unit of a fit's rates."""

from .raw import direct_rates, expected_counts

__all__ = ["direct_rates", "expected_counts"]
