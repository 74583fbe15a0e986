"""Chooses what a method leaves open, and judges the result, all without the truth. Private."""
