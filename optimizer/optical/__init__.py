"""Lightpaths on a flex-grid network, year by year (Varasteh's thesis, chapter 3)."""
