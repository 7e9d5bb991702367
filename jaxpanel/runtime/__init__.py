"""How computations run: devices, batches, the cache of compiled programs, scratch files."""
