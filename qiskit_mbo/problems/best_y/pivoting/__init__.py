"""The best ``y`` in compiled code, each solve starting from the basis of the last.

A library for small QPs, such as DAQP, is about as quick for one solve. But the annealing calls this
from compiled threads, with linear and concave blocks too, and needs prices where no ``y`` fits.
"""
