"""Books in, results out. Private to gpu-lattice, and it prices nothing."""
