"""What surrounds a plant: actuator, sensor, protocol, uncertainty and target."""
