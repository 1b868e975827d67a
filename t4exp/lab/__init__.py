"""Logs kept at the bench."""
