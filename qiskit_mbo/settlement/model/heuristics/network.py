from qiskit_mbo.settlement.model.network import Network as build_network  # noqa: F401, N813
