"""What is simulated: the cells, the stimulator, the sensor and their uncertainty."""
