"""What is known of the cells: plausibility, state of charge, health, alarms and limits. Pure."""
