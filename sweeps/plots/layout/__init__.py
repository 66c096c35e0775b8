"""What all figures share apart from colour: the page, axis scales, text, and saving."""
