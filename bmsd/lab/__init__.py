"""Work away from a real pack: physics, scenarios, logs, fitting and design sums."""
