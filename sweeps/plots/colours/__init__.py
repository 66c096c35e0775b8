"""From the cells of a result to colours, legends and hatching."""
