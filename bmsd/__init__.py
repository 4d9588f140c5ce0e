"""A battery-management daemon: reads monitor chips, balances on the host, publishes to MQTT."""
