"""What a pool's size costs: the time of an exact solve, and of a simulated event.

python benchmarks/service/pools.py
"""

import time

import numpy as np
import scipy.stats

import udrl
from udrl.envs import NetworkEnv, rule
from udrl.simulation.choice import open_backend

EVENTS, CHAINS, LOAD = 2_000_000, 8, 0.96


def erlang_c_jobs(count, offered):
    blocking = scipy.stats.poisson.pmf(count, offered) / scipy.stats.poisson.cdf(count, offered)
    return offered + blocking / (1 - LOAD * (1 - blocking)) * LOAD / (1 - LOAD)


def solve(count):
    """CPU seconds from the description to the answer, and its relative error."""
    began = time.process_time()
    servers = {"agents": {"count": count, "rates": {"calls": 1}}}
    env = NetworkEnv({"classes": {"calls": {"arrival_rate": LOAD * count}}, "servers": servers})
    jobs = udrl.exact(udrl.closed_loop(env, rule(env, "cmu"))).mean
    return time.process_time() - began, abs(jobs / erlang_c_jobs(count, LOAD * count) - 1)


def seconds_per_event(count):
    """Of CPU, with three impatient classes that share a pool under cμ."""
    classes = {name: {"arrival_rate": LOAD * count / 3, "abandonment_rate": 1} for name in "abc"}
    servers = {"agents": {"count": count, "rates": dict.fromkeys(classes, 1)}}
    env = NetworkEnv({"classes": classes, "servers": servers})
    backend = open_backend(udrl.closed_loop(env, rule(env, "cmu")), "auto", np.random.default_rng(0))
    run = backend.begin(backend.copies(np.full(3, count // 3), CHAINS))
    began = time.process_time()
    backend.advance(run, int(EVENTS * backend.pace / CHAINS))
    return (time.process_time() - began) / backend.work


if __name__ == "__main__":
    solve(2), seconds_per_event(2)  # compile first
    for count in (10, 500, 10_000):
        seconds, error = solve(count)
        print(
            f"{count:>6,} servers: M/M/c solved in {seconds:.2f} s, {error:.0e} from Erlang C. "
            f"An event takes {1e9 * seconds_per_event(count):.0f} ns."
        )
