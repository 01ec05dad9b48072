"""The model, its verifier and the algorithms. Nothing here opens a socket or needs root."""
