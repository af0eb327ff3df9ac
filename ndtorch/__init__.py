from ._checks import ConvergenceWarning
from ._orders.poset import Poset
from ._projection import project
__version__ = "0.1.0"
