"""Reads and writes pictures. Private."""
