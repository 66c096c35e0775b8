"""The numerical examples of the papers behind the built-in models, against what they print."""
