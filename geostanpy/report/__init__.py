"""Results to hand on: a table with shapes, and a page in one HTML file."""

from .page import write_report

__all__ = ["write_report"]
