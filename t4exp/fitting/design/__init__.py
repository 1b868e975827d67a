"""Chooses the experiment whose fit would say most."""
