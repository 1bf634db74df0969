from qiskit_mbo.problems.extraction import unused_name as unused_name
