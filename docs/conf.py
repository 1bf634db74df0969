"""Sphinx settings."""

from qiskit_mbo import __version__

project = "qiskit-mbo"
project_copyright = "the qiskit-mbo contributors"
release = __version__

extensions = ["myst_nb", "qiskit_sphinx_theme", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "qiskit-ecosystem"
html_title = f"{project} {release}"
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]

# The tutorials are saved with their output, and CI runs them in a step of their own.
nb_execution_mode = "off"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
default_role = "literal"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
