"""Judges a picture without the truth: its noise, its likely error, and any warning. Private."""
