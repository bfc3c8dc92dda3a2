"""The rewrites of the method `auto`, in their order. Problems with and without integers get the same."""

from functools import partial

from cmo_engine.reformulation.bounds import absorb_bounds
from cmo_engine.reformulation.centring import centre_data
from cmo_engine.reformulation.floors import floors_as_integers
from cmo_engine.reformulation.kinks import smooth_kinks, sums_of_largest_as_maxima
from cmo_engine.reformulation.lifting import lift_long_sums
from cmo_engine.reformulation.logic.rewrite import conditions_as_binaries
from cmo_engine.reformulation.naming import drop_names
from cmo_engine.reformulation.pieces import join_pieces
from cmo_engine.reformulation.rewrite import Rewrite
from cmo_engine.reformulation.root import drop_root, drop_squares
from cmo_engine.reformulation.running_totals import lift_running_totals


def rewrites_of_auto(nonzero_limit: int, is_analysed: bool = False, with_logic: bool = True) -> list[Rewrite]:
    """Returns the rewrites. A loop that is analysed keeps the stated objective and rows, and has no integers."""
    recasting: list[Rewrite] = [
        drop_names,
        partial(drop_root, nonzero_limit=nonzero_limit),
        drop_squares,
        floors_as_integers,
    ]
    return [
        lift_running_totals,
        absorb_bounds,
        *([] if is_analysed else recasting),
        partial(join_pieces, nonzero_limit=nonzero_limit),
        *[partial(conditions_as_binaries, nonzero_limit=nonzero_limit)] * (with_logic and not is_analysed),
        centre_data,
        sums_of_largest_as_maxima,
        smooth_kinks,
        lift_long_sums,
    ]
