"""The parts of study=design."""
