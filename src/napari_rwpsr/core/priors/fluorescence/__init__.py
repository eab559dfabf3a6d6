"""The fluorescence method. Start at `prior`: `engine` iterates, and `selection` chooses mu."""
