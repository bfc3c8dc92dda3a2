"""What each name stands for: sets, parameters, variables and definitions."""
