"""The exact audit, which shares no code with the search."""
