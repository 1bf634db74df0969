from qiskit_mbo.problems.form.arrays import merge_pairs, require_few_products  # noqa: F401
