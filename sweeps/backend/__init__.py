"""How a function of many cells runs: the devices, the pool runner, and our compiler."""
