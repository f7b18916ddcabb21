"""The user's names of inputs, events and cut sets, which the table "labels" holds for each run.

They are results and not coordinates in the store, since they may differ between the points of a
sweep, and a coordinate could not change when a study is extended.
"""

import numpy as np
import xarray

from storage.names import find_variable, schema_name, stored_name
from storage.schema import FINISHED, TABLES

_LABELS = "labels"
# Its `coordinate` counts the standard normals, which need not be one for each input.
_LATENT_TABLE = "proposal"


def names_along(tree: xarray.DataTree, dim: str) -> xarray.DataArray | None:
    """Return each case's names along a dimension, padded with "", or None if the store has none.

    They are those of the first run that has any. A run of an earlier release has none.
    """
    variable = find_variable(tree, _LABELS, f"{dim}_name")
    if variable is None or not variable.size:
        return None
    first_named = (variable.variable[..., 0].values != "").argmax(axis=-1)
    names = np.empty((*first_named.shape, variable.shape[-1]), object)
    for replicate in np.unique(first_named):
        is_first = first_named == replicate
        names[is_first] = variable.variable[..., replicate, :].values[is_first]
    return xarray.DataArray(names, dims=[each for each in variable.dims if each != "replicate"])


def with_names_as_coordinates(tree: xarray.DataTree) -> xarray.DataTree:
    """Give the names to each group that has their dimension, as the coordinate `<dim>_name`.

    If all the cases with a finished run agree on them, they also index the dimension, so that
    `sel(coordinate="load")` works.
    """
    has_finished = np.isin(tree.dataset["status"].values, FINISHED).any(axis=-1)
    for column, variable in TABLES[_LABELS].items():
        if (names := names_along(tree, variable.dims[0])) is None:
            continue
        dim = str(names.dims[-1])
        distinct = set(map(tuple, names.values[has_finished]))
        common = distinct.pop() if len(distinct) == 1 else ()
        for group, node in tree.children.items():
            if dim not in node.dims or schema_name(group) in (_LABELS, _LATENT_TABLE):
                continue
            size = node.sizes[dim]
            fitted = np.full((*names.shape[:-1], size), "", object)
            fitted[..., : names.shape[-1]] = names.values[..., :size]
            coordinates = {stored_name(column, tree.dims): xarray.Variable(names.dims, fitted)}
            if len(common) == len(set(common)) == size:
                coordinates[dim] = xarray.Variable(dim, np.array(common, object))
            node.dataset = node.to_dataset(inherit=False).assign_coords(coordinates)
    return tree
