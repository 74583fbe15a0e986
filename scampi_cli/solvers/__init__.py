"""Recovers a picture from `Measurements`; `pipeline.py` has the whole solve. Private."""
