"""Cuts a detector's continuous trace into one reading for each pattern shown. Private."""
