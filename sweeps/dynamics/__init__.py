"""What a model is, read from the operations that it traces to rather than from its values."""
