"""Backends, and the transpiling, mitigation, caps and retries around their samplers."""
