"""The projection with a price on losses. It takes their quadratic model exactly."""

import numpy as np

from hadmm_pp.model.arrays import Complexes, Floats, Ints
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.sensitivity import SensitivityOperator
from hadmm_pp.solve.sweep.projection import Projection


class LossyProjection(Projection):
    """The losses' curvature becomes further rows, with a fixed weight and target.

    Their gradient is a price that every node pays.
    """

    def __init__(
        self, sensitivity: SensitivityOperator, communicator: Communicator, loss_price: float
    ) -> None:
        super().__init__(sensitivity, communicator)
        grid = sensitivity.grid
        assert grid.losses
        self._losses, self._gradient = grid.losses, loss_price * grid.losses.gradient
        self._target = (grid.losses.centre - grid.offset[grid.losses.row]).ravel()
        self._weight = 2 * loss_price * grid.losses.resistance.repeat(grid.offset.shape[1])
        self._change = self._target

    def row_scales(self, inverse_rho: Floats, row: Ints, step: Ints) -> Floats:
        rows, steps = self._losses.positions
        scales = super().row_scales(inverse_rho, np.append(rows, row), np.append(steps, step))
        return scales[len(rows) :]

    def factor(self, inverse_rho: Floats, row_rho: Floats, system_curvature: float) -> None:
        super().factor(inverse_rho, np.append(self._weight, row_rho), system_curvature)
        gradient = self._gradient.reshape(inverse_rho[:, :, 0].shape)
        self._shift = np.einsum("nkijt,nkjt->nkit", inverse_rho, gradient).reshape(
            self._gradient.shape
        )

    def project(
        self, power: Floats, target: Complexes, imbalance: Floats, price: Floats, system: Floats
    ) -> Complexes:
        target = np.append(self._target, target)
        change = super().project(power - self._shift, target, imbalance, price, system)
        price += self._gradient
        self._change, change = np.split(change, [len(self._target)])
        return change

    def loss_duals(self) -> Complexes:
        return (self._weight * (self._change - self._target)).reshape(self._losses.centre.shape)
