"""`LearnedEnv` under its second name. It lives with the models, which the environments build on."""

from udrl.learned.env import LearnedEnv

__all__ = ["LearnedEnv"]
