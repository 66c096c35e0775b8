"""Hides the real plugin, which complains as JAX starts on a machine without a GPU."""


def initialize():
    pass
