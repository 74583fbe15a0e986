"""Reads what labs save: readings, lists of patterns and matrices. Private."""
