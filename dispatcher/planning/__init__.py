"""From a forecast to a plan: the problem, the start state, and when to plan again. No clock, file or network."""
