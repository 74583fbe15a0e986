"""Finds the faults of a camera and of its readings, and corrects them; `loop.py` leads. Private."""
