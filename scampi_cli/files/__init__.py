"""Reads and writes pictures, archives, lab readings and reports. Private."""
