"""Data and arguments as users bring them, checked and made plain."""
