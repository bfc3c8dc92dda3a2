"""Ways to follow a closed loop in time."""
