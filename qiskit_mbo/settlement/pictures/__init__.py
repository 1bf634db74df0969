"""The pictures of a batch."""
