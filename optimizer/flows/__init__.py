"""Routing, migration and backups for flows."""
