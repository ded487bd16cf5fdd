"""Real-world effects. Each acts on a Setup, on Paths or on samples, and draws from a stream of its own name."""
