"""Solving a wide problem window by window."""
