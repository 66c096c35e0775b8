"""Verdicts: the evidence that decides a cell, weighed between rounds of steps."""
