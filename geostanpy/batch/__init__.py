"""Many fits at once, on local cores or a Dask cluster."""

from .many import fit_many

__all__ = ["fit_many"]
