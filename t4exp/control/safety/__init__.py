"""The supervisor between any controller and the actuator."""
