from .data.transitions import Transitions
from .env import LearnedEnv
from .fit import fit_dynamics
from .model import DynamicsModel
from .reports.analysis import sensitivity
from .reports.report import SensitivityReport

__all__ = ["DynamicsModel", "LearnedEnv", "SensitivityReport", "Transitions", "fit_dynamics", "sensitivity"]
