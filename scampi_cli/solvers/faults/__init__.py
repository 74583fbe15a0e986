"""Finds a detector's faults in its readings, and mends them; `screening.py` leads. Private."""
