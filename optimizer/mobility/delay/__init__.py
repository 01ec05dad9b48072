"""Least delay: routing and reconfiguration (chapter 5)."""
