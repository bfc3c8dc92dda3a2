"""Differential equations and integrals, as an ordinary problem on a mesh. The solver does not learn about time.

`transcription.py` builds that problem, and `refinement.py` solves it on ever finer meshes.
"""
