"""Numerical tools that know nothing of any problem: factorisations, searches, threads, memory."""
