"""How the store's own names keep clear of a sweep's axes, which are coordinates of every group.

An axis cannot take one of `RESERVED_NAMES`. That list never grows, or a study that ran once would
be refused. Any later group, variable or dimension gives way instead: in a store with an axis of its
name, such as `rate` or `Rate`, it is `result.rate`. Each is a folder, and some disks ignore case.
"""

from collections.abc import Collection

import xarray

from storage.schema import GROUPS

# No axis begins so, since its prefix can only be "model.", "method." or "target.".
_PREFIX = "result."

# The names of the first release
RESERVED_NAMES = frozenset(
    """
    allowed_calls ancestors auto bounds call call_input call_score chosen_alpha chosen_guide
    chosen_method ci_high ci_low coordinate coverage cpu_seconds effective_samples eigenvalue
    eigenvalue_rank entrance_state entrance_time estimate evaluations event event_probability
    event_samples exceedance failure_message final_samples kept_directions level log_estimate
    log_event_probability log_exceedance log_mean log_union_bound lower_bound lower_bound_error mean
    method monte_carlo_gain move_acceptance move_step partial_divergence path_point path_state
    path_time pilot_evaluations pilot_run pilots plain_paths preparation proposal proposal_mean
    reference region region_share relative_bias relative_bias_error relative_error relative_std
    replicate replicates risk_share sample sample_ancestor sample_input sample_weight share_in_event
    stage stages status std_error success_rate summary survivors tail tail_index tail_point
    tried_alpha tuning union union_bound upper_bound upper_bound_error warnings work_variance
    work_variance_high work_variance_low
    """.split()  # noqa: SIM905
)


def stored_name(name: str, axes: Collection[object]) -> str:
    """Return what a store with these axes calls a group, variable or dimension of the schema."""
    is_taken = name not in RESERVED_NAMES and any(str(axis).casefold() == name for axis in axes)
    return _PREFIX + name if is_taken else name


def same_but_for_case(axes: Collection[str]) -> tuple[str, str] | None:
    """Return an axis and another folder of the store whose names differ only in case, if any do."""
    folders = {"method", "replicate", *GROUPS, *(name for each in GROUPS.values() for name in each)}
    seen = {name: name for name in folders & RESERVED_NAMES}
    for axis in axes:
        if (other := seen.setdefault(axis.casefold(), axis)) != axis:
            return axis, other
    return None


def schema_name(stored: str) -> str:
    """Return the schema's name for a stored group or variable, or for the path of a variable."""
    return stored.replace(_PREFIX, "")


def find_variable(tree: xarray.DataTree, group: str, name: str) -> xarray.DataArray | None:
    """Return a group's variable by the schema's names, or None if the store lacks it."""
    node = tree.children.get(stored_name(group, tree.dims))
    name = stored_name(name, tree.dims)
    return node.dataset[name] if node is not None and name in node.data_vars else None
