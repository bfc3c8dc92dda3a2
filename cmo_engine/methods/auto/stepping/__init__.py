"""One attempt: the PI loop under implicit steps. `step_system.py` has the equations of a step."""
