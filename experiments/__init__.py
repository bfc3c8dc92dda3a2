"""The experiments of arXiv:2403.12738, rerun through the engine: `python -m experiments`."""
