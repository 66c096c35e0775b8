"""The integration of Ito equations. A lane is one path of one cell."""
