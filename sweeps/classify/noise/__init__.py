"""The verdict on a noisy cell, from the last two windows of its paths.

The criteria are written for one cell, so the lanes of a `PathWindow` are that cell's paths.
"""
