"""Finds a detector's faults in its readings, and corrects them; `screening.py` leads. Private."""
