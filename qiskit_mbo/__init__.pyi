from .algorithms import DecompositionOptimizer as DecompositionOptimizer
from .algorithms import HighsOptimizer as HighsOptimizer
from .algorithms import MixedBinaryResult as MixedBinaryResult
from .algorithms import ScipOptimizer as ScipOptimizer
from .algorithms import SlackCyclingOptimizer as SlackCyclingOptimizer
from .algorithms import TailFollowingVQE as TailFollowingVQE
from .converters import InequalityToSlackPenalty as InequalityToSlackPenalty
from .exceptions import InputError as InputError
from .exceptions import UnboundedError as UnboundedError
from .exceptions import UnsupportedModelError as UnsupportedModelError
from .problems import MixedBinaryProgram as MixedBinaryProgram
from .sampling import AnsatzSampler as AnsatzSampler
from .translators import from_docplex_mp as from_docplex_mp
from .translators import from_opt_mapper as from_opt_mapper
from .translators import read_model as read_model
from .translators import to_docplex_mp as to_docplex_mp
from .translators import to_docplex_solution as to_docplex_solution

__version__: str
