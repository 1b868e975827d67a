"""Recipes that combine runs. Each returns an Outcome and writes nothing itself."""
