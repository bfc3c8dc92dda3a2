"""The paper's closed loops: `controllers/pi.py` and `controllers/fl.py`, and their integrators."""
