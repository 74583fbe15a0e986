"""Turns readings into pixels under a prior: a file for each method of `table.py`. Private."""
