"""A system divided by its diagonal."""

from .._problem.system import System
from .._runtime.arrays import Array, DType, Panel
from .._runtime.panels import as_panel
from .kernels import transfer
from .numba_backend import NumbaBackend, ScaledMatrix
from .operator import Columns, Iterates, LocalOperator


class JacobiOperator(LocalOperator):
    """I - D⁻¹W, with D the diagonal of Q + L. Two scales lead from x and to the result."""

    def __init__(self, system: System, transposed: bool = False) -> None:
        super().__init__(system, transposed)
        input_scale, self.output_scale = system.scales(transposed)
        self.input_scale = input_scale * system.inverse_diagonal

    def transpose(self) -> "JacobiOperator":
        return JacobiOperator(self.system, not self.transposed)

    def matrix(self, dtype: DType) -> ScaledMatrix:
        topology = self.system.topology
        rows = topology.matrix_in(dtype, self.transposed)
        return ScaledMatrix(rows, topology.locality, self.system.inverse_diagonal)

    def restrict_rhs(self, backend: NumbaBackend, columns: Columns, panels: Iterates) -> None:
        (x, _, first), order = columns, self.system.topology.order
        backend.over_rows(transfer.pack, x, first, order[:0], order, self.input_scale, panels.rhs)

    def back_substitute(
        self, backend: NumbaBackend, solution: Panel, means: Array | None, columns: Columns
    ) -> None:
        table = solution[:0] if means is None else as_panel(means.astype(backend.dtype, copy=False))
        places = self.components.of_row, self.output_scale, self.system.topology.order
        backend.over_rows(transfer.unpack, solution, table, *places, columns.out, columns.first)
