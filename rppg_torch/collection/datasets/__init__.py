"""Videos paired with their references, and clips of them for training."""
