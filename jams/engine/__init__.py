"""The splitting engine. The rest of jams may use only the names below, and none of them is public.

docs/architecture.md describes how it works.
"""

from jams.compiler import once, original_errors
from jams.engine.algorithm.estimates import result_like
from jams.engine.algorithm.run import Run
from jams.engine.choice import (
    choose_sizes,
    engine_and_reason,
    engine_for,
    finished,
    has_lanes,
    in_one_loop,
    make_plan,
    mapped,
    sizes_like,
    suspended_like,
    takes_long_to_finish,
    verified,
)
from jams.engine.kernels import noise
from jams.engine.kernels.arrays import choose, n_bytes, put, take, zeros
from jams.engine.kernels.machine import n_cores
from jams.engine.request.chain import (
    ByFamily,
    Chain,
    Fault,
    GaussianStep,
    Place,
    Point,
    Resting,
    Stages,
    StartByRun,
)
from jams.engine.request.clock import TICK, UNBOUNDED_TIME, failed_clock, tick
from jams.engine.request.gaussian import as_gaussian
from jams.engine.request.plan import (
    MAX_PATH_LENGTH,
    MAX_REDRAWS,
    Lowest,
    Plan,
    draft_plan,
    replicas_like,
)
from jams.engine.request.tilt import JumpStep, Steering, Tilt, dot
from jams.engine.request.verification import run_now
from jams.engine.schedule import batches, single, suspension, tasks
from jams.engine.schedule.compilation import bound, compiled, is_traced
from jams.engine.schedule.lanes import GAVE_UP
from jams.engine.schedule.lanewise import bare_steps
from jams.engine.schedule.profiles import profile_of
from jams.engine.schedule.protocol import Order, Outlook, Report, Work
from jams.engine.schedule.sizes import Sizes, lane_sizes, pools_that_fit
