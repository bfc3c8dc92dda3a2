"""The client under its first name. It lives in `cmo_client`."""

from cmo_client import ApiError, Batch, Client, Job, JobError, JobSummary, Refused, TrajectoryArrays

__all__ = ["ApiError", "Batch", "Client", "Job", "JobError", "JobSummary", "Refused", "TrajectoryArrays"]
