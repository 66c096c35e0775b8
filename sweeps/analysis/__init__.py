"""What is computed beside the map: equilibria, bifurcations, cycles and sensitivities."""
