"""Real satellites: orbit files, and what a site on the turning Earth sees of them. Nothing is downloaded."""
