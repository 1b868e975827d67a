"""Ways to advance many cultures through a stretch of stimulation."""
