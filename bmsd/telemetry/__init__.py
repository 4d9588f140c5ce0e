"""What a pack shows the world: MQTT, Home Assistant, the web page and metrics."""
