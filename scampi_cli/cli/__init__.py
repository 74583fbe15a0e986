"""Private. The commands: the only code that prints, shows progress or exits."""
