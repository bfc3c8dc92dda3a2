"""Typed clients of cmo's HTTP API. Requests are as for `cmo_engine.solve`, with SymPy, NumPy and pandas values allowed.

The names in `__all__` are the public interface. Importing them loads neither SciPy nor the solver.
"""

from cmo_client.clients import AsyncClient, Client
from cmo_client.errors import ApiError, JobError, Refused
from cmo_client.models import Batch, BatchReceipt, Job, JobSummary
from cmo_client.trajectory import TrajectoryArrays

__all__ = [
    "ApiError",
    "AsyncClient",
    "Batch",
    "BatchReceipt",
    "Client",
    "Job",
    "JobError",
    "JobSummary",
    "Refused",
    "TrajectoryArrays",
]
