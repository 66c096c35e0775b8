"""`sweeps bench`, which times `sweeps` and other ways of doing its job within one run."""
