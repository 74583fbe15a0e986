"""Turns readings into pixels under a prior: a file for each method. Private."""
