"""The one statement of a problem's penalties and constraints."""
