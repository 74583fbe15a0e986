"""Describes what was measured, and how: operators, noise and `Measurements`. Private."""
