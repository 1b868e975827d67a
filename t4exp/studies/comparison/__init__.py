"""The parts of study=compare."""
