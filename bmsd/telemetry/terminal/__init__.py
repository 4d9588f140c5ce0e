"""The terminal view: what is heard on MQTT, laid out as lines, and kept on a screen."""
