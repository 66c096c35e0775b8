"""A function for each kind of claim, which computes it with the public functions of `sweeps`."""
