"""The theory of McCormack's The Nondecreasing Rank, as functions. docs/geometry.md maps one to the other.

Everything here runs in float64 NumPy on the CPU. `orders` is as in `factorize`, without "unimodal".
"""

from ._common import LimitError
from ._cones import colliders, extreme_rays, finite_rank_share, is_simplicial
from ._existence import Existence, Inequality, has_finite_rank, is_monotone
from ._facets import facets
from ._low_rank import rank_one, rank_two
from ._mobius import from_nonnegative, mobius, mobius_inverse, to_nonnegative
from ._nearest import nearest_finite_rank
from ._ranks import MaxRank, TypicalRanks, max_rank, typical_ranks
from ._witness import RankBounds, rank_bounds, tri_factorization

__all__ = [
    "Existence",
    "Inequality",
    "LimitError",
    "MaxRank",
    "RankBounds",
    "TypicalRanks",
    "colliders",
    "extreme_rays",
    "facets",
    "finite_rank_share",
    "from_nonnegative",
    "has_finite_rank",
    "is_monotone",
    "is_simplicial",
    "max_rank",
    "mobius",
    "mobius_inverse",
    "nearest_finite_rank",
    "rank_bounds",
    "rank_one",
    "rank_two",
    "to_nonnegative",
    "tri_factorization",
    "typical_ranks",
]
