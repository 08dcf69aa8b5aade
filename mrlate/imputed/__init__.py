"""Doubly robust IV for a treatment that is missing at random."""
