"""The agent's policies."""

from udrl.agents.policies.base import AgentPolicy, ConstantPolicy
from udrl.agents.policies.mlp import MlpPolicy
from udrl.agents.policies.modules import CnnPolicy, ModulePolicy

__all__ = ["AgentPolicy", "CnnPolicy", "ConstantPolicy", "MlpPolicy", "ModulePolicy"]
