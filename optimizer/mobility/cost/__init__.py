"""Least cost: virtual machines, leased links and migrations (chapter 4)."""
