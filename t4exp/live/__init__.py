"""The loop against a device, by the clock."""
