"""A network's dynamics, which are stated once.

`layout` says what a state holds, and `events` lists all that can happen as a table. `kernels` evaluates that table, for
the compiled loops, for the environment and for torch. The table reads how many servers are busy, which `single_servers`
or `pools` works out from the policy's choices. `uniformization` and `moves` turn the rates into steps.
"""
