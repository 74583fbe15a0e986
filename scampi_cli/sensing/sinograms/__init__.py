"""A scanner's faults, which the views show by disagreeing with each other."""
