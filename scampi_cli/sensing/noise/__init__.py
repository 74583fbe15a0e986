"""Describes what a detector adds to the clean readings. Private."""
