"""The fluorescence method: `objective` states it, `lbfgs` solves it and `choice` chooses its mu."""
