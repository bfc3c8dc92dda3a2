"""What the eigenvalues of a linearized loop say of its speed."""

from typing import Any

import numpy as np

from cmo_engine.arrays import irregular


def spectral_radius(matrix: Any) -> float:
    """An estimate by power iteration."""
    vector, growth = irregular(matrix.shape[0]), []
    for _ in range(40):
        if not 0 < (size := float(np.linalg.norm(vector))) < np.inf:
            return size
        vector = matrix @ (vector / size)
        growth.append(size)
    return float(np.exp(np.log(growth[-10:]).mean()))


def largest_stable_step(poles: np.ndarray) -> float:
    """For Euler: |1 + step·p| < 1 needs step < −2·Re p/|p|². No step suits an undamped pole; it is just resolved."""
    sizes = np.abs(poles)
    moving = sizes > 1e-9 * sizes.max(initial=0.0)
    damping = -poles.real[moving] / sizes[moving]
    return float(np.min(2 * np.where(damping > 1e-6, damping, 0.1) / sizes[moving], initial=np.inf))
