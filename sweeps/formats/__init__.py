"""Readers of model files. A file is data: nothing in it is run, and it can open no other."""
