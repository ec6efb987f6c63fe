"""The average-cost policy-gradient agent."""

from udrl.agents.unbiased_pg import UnbiasedPG

__all__ = ["UnbiasedPG"]
