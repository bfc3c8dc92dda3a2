"""The control laws of the paper, one a file, with their tuning and analysis."""
