"""The paper: hand-built trees, any prosumer, the experiment, the study on grids and the log."""

from hadmm_pp.model.agents import Prosumer
from hadmm_pp.model.messages import MessageLog
from hadmm_pp.paper.cvxpy_prosumer import CvxpyProsumer
from hadmm_pp.paper.experiments import experiment
from hadmm_pp.paper.grids.study import GridStudy, grid_study
from hadmm_pp.paper.prosumers import Household, Tracking
from hadmm_pp.paper.scenarios import scenario
from hadmm_pp.paper.sharing import solve
from hadmm_pp.paper.tree import WeightedTree

__all__ = [
    "CvxpyProsumer",
    "GridStudy",
    "Household",
    "MessageLog",
    "Prosumer",
    "Tracking",
    "WeightedTree",
    "experiment",
    "grid_study",
    "scenario",
    "solve",
]
