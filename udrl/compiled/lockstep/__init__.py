"""The kernels of the lockstep engine, which steps many chains together, a tick at a time.

A *lane* holds one chain. In a tick the policy acts on all lanes (`choosing`), the system moves them (`moving`),
and the books are kept (`pairs` or `riders`), which drops the lanes that are done. A lane whose *leader* is another
lane takes that one's random numbers. The kernels know a user's code only by its address, so they are cached on disk.
"""
