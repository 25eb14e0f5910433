"""R's model formulas. No formula runs Python code: it may call only the functions in ``FUNCTIONS``."""

from .design import Design, build_design, check_rank, grouping
from .functions import FUNCTIONS
from .tables import as_table

__all__ = ["FUNCTIONS", "Design", "as_table", "build_design", "check_rank", "grouping"]
