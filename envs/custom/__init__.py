"""Environments from a user's own description of a system. `listed` has `OutcomeEnv` and `TabularEnv`.

A `StepEnv` is made of these parts, each of which uses only those before it:

- `noise` draws the noise, and lists its values if they are finite.
- `code` runs the user's functions on rows of a state, an action and a draw: compiled if it can, and else in Python.
- `findings` tries the functions when the environment is made and again in every call, and keeps what that shows.
- `system` gives all that the members of a `System`. It turns a chain's rows and actions into the user's own.
- `forms` has the subclasses that can do more, with the `moves` of finite noise or the `smooth` step of Gaussian noise.
"""
