"""`doctor`: whether this machine's back ends work and agree, and what a GPU would be given."""
