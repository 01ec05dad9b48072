"""Network functions as real processes, and the runner that starts them for the controller."""
