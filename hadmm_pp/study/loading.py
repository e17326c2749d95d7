"""Opening a saved result."""

import os

from hadmm_pp.model.keywords import public
from hadmm_pp.results.saving import read_result
from hadmm_pp.study.result import Result
from hadmm_pp.study.simulation import Simulation


@public
def load_result(folder: str | os.PathLike[str]) -> Result:
    """Load what `Result.save`, `hadmm-pp run` or `hadmm-pp simulate` wrote.

    Args:
        folder: The folder of the result. Its files are read as data only.

    Returns:
        The result. A saved simulation comes back as a `Simulation`, with its `windows`.

    Raises:
        InputError: The folder holds no result, a damaged one, or one of a later format.
    """
    return read_result(folder, lambda data: (Simulation if "windows" in data else Result)(**data))
