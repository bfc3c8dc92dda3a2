"""Reading a fit so that its masked terms can be told from its data.

In the usual graph, ok*(m - y) with ok = 0 and a*t - y with t = y = 0 are the same sum of zeros. Only the second is a
reading. Here a product with 0 is the constant node 0 itself, and a sum of such is not.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cmo_engine.graph.algebra import Algebra, Form, Value


class MaskingAlgebra(Algebra):
    def multiply(self, factors: Sequence[Value], divisors: Sequence[Value] = ()) -> Value:
        product, zero = super().multiply(factors, divisors), self.node(0.0)[0]
        is_masked: Any = False
        for factor in factors if type(product) is Form else ():
            if type(factor) is not Form:
                is_masked = is_masked | (np.asarray(factor) == 0)
            elif len(factor.nodes) == 1 and type(factor.constant) is float and not factor.constant:
                is_masked = is_masked | np.equal(factor.nodes[0], zero)
        return self.select(~is_masked, product, 0.0) if np.any(is_masked) else product
