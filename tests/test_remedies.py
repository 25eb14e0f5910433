"""Advice in an error, when followed, gives the fit that was meant."""

import re

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import geostanpy as gs
from geostanpy.graph.areas import model_areas
from geostanpy.graph.core import as_graph, require_symmetric

QUICK = {"method": "laplace", "iter": 100, "seed": 1, "quiet": True}


def squares(east):
    east = np.array(east)
    return geopandas.GeoDataFrame(geometry=shapely.box(east, 0, east + 1, 1))


def advised(message, **names):
    """Run the last piece of code in a message, with the map for its dots."""
    code = re.findall(r"`([^`]+)`", str(message))[-1].removeprefix("C=").replace("...", "data")
    return eval(code, {"shape2mat": gs.shape2mat, **names})


@pytest.mark.parametrize("style", ["B", "W"])
def test_accepting_a_graph_in_pieces_keeps_its_weights(style):
    data = squares([0, 1, 2, 5, 6])
    with pytest.warns(gs.GeostanpyWarning, match="2 components") as caught:
        built = model_areas(None, data, style=style)[1]
    assert (model_areas(advised(caught[0].message, data=data), data, style=style)[1] != built).nnz == 0


def test_areas_made_of_several_shapes_keep_their_rows():
    data = squares(range(6)).assign(zone=list("bbaacc"))
    with pytest.raises(ValueError, match="different shapes") as error:
        model_areas(None, data, "zone")
    areas, graph = model_areas(advised(error.value, data=data), data, "zone")
    assert list(areas.ids[areas.codes]) == list("bbaacc")
    assert graph.toarray().tolist() == [[0, 1, 1], [1, 0, 0], [1, 0, 0]]


def test_a_labelled_graph_is_symmetrised_with_its_ids():
    data = squares([0, 1, 3, 7]).set_axis(list("dbca"))
    C = gs.shape2mat(data, method="knn", ids=True)
    links = as_graph(C, data)
    with pytest.raises(ValueError, match="symmetric") as error:
        require_symmetric(links, "It")
    assert (as_graph(advised(error.value, C=C), data) != ((links + links.T) > 0)).nnz == 0


@pytest.mark.parametrize(
    ("formula", "family", "advice", "harmful"),
    [
        ("cbind(k, n - k) ~ offset(n)", "binomial", "Leave it out", "offset(log"),
        ("n ~ log(k)", "poisson", "log of zero", "Fill in"),
        ("text ~ 1", "poisson", "censor_point", "Fill in"),
    ],
)
def test_no_advice_leads_to_a_wrong_model(formula, family, advice, harmful):
    data = pd.DataFrame({"k": [0, 12, 30], "n": [500, 900, 4000], "text": ["<10", "12", "30"]})
    with pytest.raises(ValueError, match=advice) as error:
        gs.stan_glm(formula, data, family=family, **QUICK)
    assert harmful not in str(error.value)
