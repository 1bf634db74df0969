"""The classical aids that work on the batch itself: a greedy start, and annealing."""
