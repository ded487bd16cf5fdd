"""Finding the RIS path: the grid `search` over `directions`, its `sidelobes`, and its Doppler under `blockage`."""
