"""How far an iterate of ADMM is from the conditions for an optimum. It needs no lower bound."""

import math

import numpy as np

from hadmm_pp.model.arrays import Floats
from hadmm_pp.model.problem import Residuals
from hadmm_pp.solve.communicator import Communicator
from hadmm_pp.solve.prox.blocks import Blocks
from hadmm_pp.solve.prox.limits import WorkingSet


def residuals(
    blocks: Blocks, limits: WorkingSet, mismatch_mw: Floats, communicator: Communicator
) -> Residuals:
    """Those of the last proximal steps, over all parts. Call it before rho changes.

    A block's step leaves its marginal cost `rho * (x - z)` away from the price that it pays.
    `mismatch_mw` is by how much the powers that a method ties together still differ.
    """
    tables = mismatch_mw, limits.x - limits.z, blocks.rho * (blocks.x - blocks.z)
    (logarithms, count), largest = communicator.total(
        np.array([np.log(blocks.rho).sum(), blocks.rho.size]),
        np.array([np.abs(table).max(initial=0) for table in tables]),
    )
    power_mw, limit_pu, price = largest.tolist()
    return Residuals(
        primal_residual_mw=power_mw,
        primal_residual_pu=limit_pu,
        dual_residual_eur_per_mwh=price,
        rho=math.exp(logarithms / count) if count else math.nan,
    )
