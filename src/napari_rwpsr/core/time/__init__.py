"""Time-lapses: following the motion, and joining the frames where they agree."""
