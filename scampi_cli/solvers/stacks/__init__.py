"""Solves frames and bands together, in the way that held-out readings favour. Private."""
