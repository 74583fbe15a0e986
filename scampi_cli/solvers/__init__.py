"""Private. The reconstruction methods, the driver that runs them, and their validation."""
