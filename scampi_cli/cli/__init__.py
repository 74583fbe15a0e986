"""Parses the commands, prints and exits: the only code that does. Private."""
