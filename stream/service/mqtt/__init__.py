"""The link to the MQTT broker: receiving, publishing, reconnecting, and the embedded broker."""
