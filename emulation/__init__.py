"""The Mininet lab. It drives the controller by REST, as any user does."""
