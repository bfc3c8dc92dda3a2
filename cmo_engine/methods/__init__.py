"""The methods, each of which takes a start to a verdict.

The paper's two control laws are flows/controllers/pi.py and fl.py. The default method, auto/, takes implicit steps of
the first: see auto/stepping/step_system.py.
"""
