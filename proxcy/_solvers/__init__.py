"""The methods, the driver that they share, and the table that picks one."""
