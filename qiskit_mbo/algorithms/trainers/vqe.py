from qiskit_mbo.algorithms.trainers.tail import TailFollowingVQE  # noqa: F401
