"""The job store, the RQ worker and the embedded server. Internal: use the `cmo` command."""
