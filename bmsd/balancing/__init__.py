"""Which cells to bleed: strategies, the scheduler and the guard. Pure."""
