"""Arrays in, arrays out. Everything here is safe under `jit` and `vmap`."""
