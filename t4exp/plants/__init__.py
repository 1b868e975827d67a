"""What a plant is, and the plants that there are."""
