"""What studies share: labels, panels and claims."""
