"""From a queue's log to its long-run cost, and to a better policy.

A help desk may call in a second agent, at a price. So far it has done so on a coin flip. We know the
desk only from its log, and use the real one just to check the answers.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import udrl
from udrl.agents import UnbiasedPG
from udrl.learned import LearnedEnv, Transitions, fit_dynamics

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="less data and less training")
parser.add_argument("--out", type=Path, default=Path("queue-report"), help="where the files go")
arguments = parser.parse_args()
arguments.out.mkdir(parents=True, exist_ok=True)

# The real desk. Each minute a ticket arrives, or one is closed, or nothing happens.
ARRIVAL, SERVICE, PRICE_OF_HELP = 0.25, np.array([0.3, 0.6]), 6.0
QUEUE_LENGTHS = np.arange(200)  # longer ones practically never occur


def real_cost(chance_of_help):
    """Exact, for a policy given as its chance of calling for help with 0, 1, 2, ... tickets open."""
    service = SERVICE[0] + chance_of_help * (SERVICE[1] - SERVICE[0])
    law = np.cumprod([1, *(ARRIVAL / service[1:])])  # the balance equations of a birth-death chain
    return law @ (QUEUE_LENGTHS + PRICE_OF_HELP * chance_of_help) / law.sum()


rng, tickets, rows = np.random.default_rng(0), 0, []
for minute in range(2_000 if arguments.quick else 50_000):
    helped, event = rng.integers(2), rng.random()
    rows.append((minute, tickets, helped))
    if event < ARRIVAL:
        tickets += 1
    elif event < ARRIVAL + SERVICE[helped] and tickets > 0:
        tickets -= 1
pd.DataFrame(rows, columns=["minute", "tickets", "helped"]).to_csv(arguments.out / "log.csv", index=False)

# From here on, only the log. The first report is what this command writes:
#     udrl sensitivity log.csv --state tickets --action helped --cost tickets=1,helped=6
data = Transitions.from_csv(arguments.out / "log.csv", states="tickets", actions="helped")
print(data.summary)
model = fit_dynamics(data, seed=0)


def cost(states, actions):
    return states[:, 0] + PRICE_OF_HELP * actions[:, 0]


replications = 100 if arguments.quick else None
today = udrl.sensitivity(model, None, cost, replications=replications, seed=0)  # None: the logged policy
today.save(arguments.out / "today")
print(today)
coin_flip = np.full(len(QUEUE_LENGTHS), 0.5)
print(f"\nThe real cost of the coin flip: {real_cost(coin_flip):.3f}")

# Train inside the model, and ask how far to trust the result.
agent = UnbiasedPG("MlpPolicy", LearnedEnv(model, cost), batch_size=20_000, seed=0)
agent.learn(60_000 if arguments.quick else 6_000_000)
trained = udrl.sensitivity(model, agent, cost, replications=replications, seed=0)
trained.save(arguments.out / "trained")

chance_of_help = agent.action_probabilities(QUEUE_LENGTHS[:, None])[:, 1]
low, high = trained.interval()
print(f"\nThe trained policy's chance of calling for help, from 0 tickets up: {chance_of_help[:6].round(2)}")
print(f"Its cost from the log: {low:.3f} to {high:.3f}. Its real cost: {real_cost(chance_of_help):.3f}")
