"""Environments from a user's own description of a system.

`StepEnv` holds a `StepSystem`, which draws its `noise` and hands the user's functions to a runner in `code`. `forms`
adds the abilities that some steps have. `listed` has `OutcomeEnv` and `TabularEnv`.
"""
