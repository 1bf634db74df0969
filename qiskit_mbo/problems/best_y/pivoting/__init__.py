"""The best ``y`` in compiled code, each solve starting from the basis of the last.

A solve takes microseconds, so the searches that call it are compiled too. A library's solver,
called from Python, spends longer than that on the way in and out.
"""
