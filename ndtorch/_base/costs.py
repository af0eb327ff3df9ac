"""The cost model: what each kind of work takes on one core of a typical processor, in nanoseconds.

Every choice between methods or storages is made by these numbers, and never by a clock, so that a seed repeats a fit.
Only their ratios matter, to within a factor of about two. `python -m benchmarks.cost_model` measures them again.
"""

from typing import NamedTuple


class Linear(NamedTuple):
    """fixed + each * count"""

    fixed: float
    each: float

    def at(self, count: float) -> float:
        return self.fixed + self.each * count


# All the passes over the data of one iteration, per cell.
DENSE_LEAST_SQUARES = Linear(0.4, 0.09)  # by the rank
DENSE_WEIGHTED = Linear(1.5, 0.06)  # the Gaussian loss, by the numbers in a row's model, gradient and packed Hessian
DENSE_OTHER_LOSS = Linear(3.5, 0.06)
# One pass, per stored cell.
SPARSE_LEAST_SQUARES = Linear(1.5, 0.1)  # by the rank
SPARSE_OTHER_LOSS = Linear(5.0, 0.03)  # by the rank squared
SPARSE_LEAST_WIDTH = 16  # a lower rank leaves vectors partly empty, and counts as this in one factor of that square

# The share of stored cells at which sparse storage costs as much as dense, near rank 10.
GAUSSIAN_BREAK_EVEN = 0.12
OTHER_BREAK_EVEN = 0.4

# A sweep over one column, per element.
SWEEP_PER_COMPONENT = 0.08
WARM_PROJECTION = 0.6  # as a share of a projection from nothing, since the last sweep's ties are a good guess
CALL = 60.0  # of a kernel, however little it does

# A projection from nothing, per element.
PROJECTION = {"free": 1.0, "chain": 10.0, "forest": 30.0, "unimodal": 50.0, "graph": 60.0, "curve": 150.0}
SPLINE = Linear(40.0, 8.0)  # by df**2.5 per element, for its small nonnegative least-squares problem

# A Levenberg-Marquardt step with n unknowns in its Schur complement.
CHOLESKY = 0.012  # times n**3
SCHUR_COMPLEMENT = 0.05  # times rank * n**2
TRIANGULAR_SOLVES = 0.3  # times n**2, in each iteration of ADMM
TUCKER_PASS = 0.15  # per number in the compressed data, and per component
COMPRESSION = 1e6  # its calls to torch, however small the data

# These are guesses, and not measurements.
FILE_PASS = 30  # times a pass over memory
DEVICE_SPEED = 30  # of a GPU, beside one core
HOST_CORES = 4  # beside a GPU. The true number must not matter, since threads change no result
ITERATION_LAUNCHES = 1.2e6  # of block descent on a device: about 100, at 10 to 30 microseconds each
LM_STEP_LAUNCHES = 3.5e6
ROUND_TRIP = 10.0  # of a factor's entry, with its gradient and multiplier, between a device and the host
