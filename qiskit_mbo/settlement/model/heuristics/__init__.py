"""The greedy start and the simulated annealing of a batch, by ejection chains."""
