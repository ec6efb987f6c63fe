"""Where the agent's gradients come from: whole estimates, riders, or short pairs with a critic."""
