"""Ports to chips, real and mock. Every call here blocks; a driver makes them on its worker."""
