"""Fits a plant, its sensor and the spread between cultures to logs, and judges the fit."""
