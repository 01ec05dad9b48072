"""The Ryu app and the plain logic behind it."""
