"""SymPy's expressions in our language. This module is only loaded by those who have loaded SymPy."""

from typing import Any

from sympy import MatrixSymbol, Symbol
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from cmo_engine.spec.faults import quoted


class Printer(StrPrinter):  # type: ignore[misc]
    def __init__(self, declared: frozenset[str], vectors: frozenset[str]) -> None:
        """`vectors` are the names that have one axis, where SymPy's matrices always have two."""
        super().__init__({"order": "none"})
        self._declared, self._vectors = declared, vectors

    def _print_Float(self, value: Any) -> str:
        return repr(float(value))

    def _print_Exp1(self, _: Any) -> str:
        return "exp(1)"

    def _print_Pi(self, _: Any) -> str:
        return "acos(-1)" if "pi" in self._declared else "pi"

    def _print_ImaginaryUnit(self, _: Any) -> str:
        raise ValueError("This expression holds the imaginary unit. Only real expressions can be solved.")

    def _print_Symbol(self, symbol: Any) -> str:
        if not symbol.name.isidentifier():
            raise ValueError(f"The symbol {quoted(symbol.name)} needs a name of letters, digits and underscores.")
        return str(symbol.name)

    def _print_KroneckerDelta(self, delta: Any) -> str:
        return f"where({self._print(delta.args[0])} == {self._print(delta.args[1])}, 1, 0)"

    def _print_MatrixSymbol(self, symbol: Any) -> str:
        name = self._print_Symbol(symbol)
        return name if name not in self._vectors else f"[{name}].T" if symbol.cols == 1 else f"[{name}]"

    def _print_MatrixElement(self, element: Any) -> str:
        parent, indices = element.parent, [element.i, element.j]
        if isinstance(parent, MatrixSymbol) and parent.name in self._vectors:
            return f"{parent.name}[{self._print(indices[parent.cols != 1])}]"
        return f"{self._atom(parent)}[{self.stringify(indices, ', ')}]"

    def _print_MatrixSlice(self, part: Any) -> str:
        rows, columns = (self.stringify(each, ":") for each in (part.rowslice, part.colslice))
        return f"{self._atom(part.parent)}[{rows}, {columns}]"

    def _print_MatrixBase(self, matrix: Any) -> str:
        return "[" + ", ".join(f"[{self.stringify(row, ', ')}]" for row in matrix.tolist()) + "]"

    def _print_explicitly(self, matrix: Any) -> str:
        return self._print_MatrixBase(matrix.as_explicit())

    _print_ZeroMatrix = _print_OneMatrix = _print_BlockMatrix = _print_explicitly

    def _print_Identity(self, matrix: Any) -> str:
        return f"diag([{', '.join(['1'] * int(matrix.rows))}])"

    def _atom(self, value: Any) -> str:
        return self._print(value) if isinstance(value, MatrixSymbol) else f"({self._print(value)})"

    def _print_MatMul(self, product: Any) -> str:
        factor, matrices = product.as_coeff_matrices()
        chain = " @ ".join(map(self._atom, matrices))
        return chain if factor == 1 else f"{self.parenthesize(factor, PRECEDENCE['Mul'])}*({chain})"

    def _print_MatAdd(self, total: Any) -> str:
        return " + ".join(map(self._atom, total.args))

    def _print_HadamardProduct(self, product: Any) -> str:
        return "*".join(map(self._atom, product.args))

    def _print_HadamardPower(self, power: Any) -> str:
        return f"{self._atom(power.base)}**{self._atom(power.exp)}"

    def _print_MatPow(self, power: Any) -> str:
        if not (power.exp.is_Integer and 0 < power.exp <= 100):
            raise ValueError("Only a power of a matrix from 1 to 100 is supported, and no inverse.")
        return " @ ".join([self._atom(power.base)] * int(power.exp))

    def _print_Inverse(self, inverse: Any) -> str:
        return f"inv({self._print(inverse.arg)})"

    def _print_Transpose(self, matrix: Any) -> str:
        return f"{self._atom(matrix.arg)}.T"

    def _print_ElementwiseApplyFunction(self, applied: Any) -> str:

        stand_in = Symbol("ǂ", real=True)
        return str(self._print(applied.function(stand_in))).replace(stand_in.name, self._atom(applied.expr))

    def _print_DotProduct(self, product: Any) -> str:
        return self._print(product.doit())  # type: ignore[no-any-return]
