"""Private. What was measured, and how: operators, pattern orders, noise and `Measurements`."""
