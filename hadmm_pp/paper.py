"""The paper without a grid: hand-built trees, any prosumer, the experiment and the message log."""

from hadmm_pp.model.messages import MessageLog
from hadmm_pp.model.weighted_tree import Prosumer, WeightedTree
from hadmm_pp.solve.cvxpy_prosumer import CvxpyProsumer
from hadmm_pp.solve.prosumers import Household, Tracking
from hadmm_pp.solve.tree_sharing import solve
from hadmm_pp.study.paper_experiment import experiment
from hadmm_pp.study.paper_scenarios import scenario

__all__ = [
    "CvxpyProsumer",
    "Household",
    "MessageLog",
    "Prosumer",
    "Tracking",
    "WeightedTree",
    "experiment",
    "scenario",
    "solve",
]
