"""Frames of one scene: registering them, joining each with its neighbours, and fusing them all."""
