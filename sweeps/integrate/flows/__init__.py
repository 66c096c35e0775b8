"""Adaptive steps of ordinary, delayed and forced equations, with switches and events."""
