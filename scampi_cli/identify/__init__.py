"""Finds the set-up that could have made a column of readings. Private."""
