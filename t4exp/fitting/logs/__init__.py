"""Builds a problem from a lab's log, fits it, and judges the fit."""
