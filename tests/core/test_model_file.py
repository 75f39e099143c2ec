import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dem_uncertainty.core import Component, ErrorModel, InputError, load_model, save_model
from dem_uncertainty.core.model.components import SHAPES
from dem_uncertainty.core.model.file import model_from_dict, model_to_dict
from dem_uncertainty.core.model.precision_function import PrecisionFunction, Predictor

# Version 1 as released: every later release must read this text to these values.
TYPED = """{"format": "dem-uncertainty-model", "version": 1, "provenance": {"place": "Ötztal"},
 "components": [
   {"model": "gaussian",  "range": 30.0,   "variance": 2.4, "scaled": true},
   {"model": "spherical", "range": 3900.0, "variance": 0.1, "scaled": false}]}"""
EXPECTED = (Component("gaussian", 30, 2.4), Component("spherical", 3900, 0.1, False))


def loaded(tmp_path, content):
    path = tmp_path / "model.json"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_model(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_any_usual_encoding_is_read(tmp_path, encoding):
    model = loaded(tmp_path, TYPED.replace("\n", "\r\n").encode(encoding))
    assert model.components == EXPECTED and model.provenance == {"place": "Ötztal"}


def test_letter_case_and_quoted_numbers_are_read(tmp_path):
    text = TYPED.upper().replace("TRUE", '"Yes"').replace("FALSE", "false").replace("30.0", '" 30"')
    assert loaded(tmp_path, text).components == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.4", "-2.4", "item 1 of 'components', 'variance' is -2.4"),
        ("2.4", "NaN", "'variance' is nan"),
        ("3900.0", '"3,900"', "'range' is '3,900'"),
        ("2.4", "2,4", "not complete JSON at line 3"),
        ('"range": 30.0,', "", "'range' is missing"),
        ('"scaled": false', '"scale": false', "'scale' is not a key"),
        ('"scaled": false', '"Range": 5', "'Range' is given twice"),
        ("gaussian", "gauss", "'model' is 'gauss'"),
        ('"version": 1', '"version": 2', "'version' is 2.*Update the plugin"),
        ("dem-uncertainty-model", "other", "'format'"),
        ("false}]}", "fal", "not complete JSON"),
        (
            '"version": 1',
            '"version": 1, "precision": {"form": "table", "values": [1, 2]}',
            "'precision' is damaged",
        ),
        ('"version": 1', '"version": 1, "alignment": {"tilt": true}', "'alignment' is damaged"),
        (
            '"version": 1',
            '"version": 1, "subject": "diff", "same_precision": true',
            "'subject' is 'diff'. Use one",
        ),
    ],
)
def test_a_bad_file_gets_a_message_that_names_the_key(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"'model.json'.*{message}"):
        loaded(tmp_path, TYPED.replace(old, new))


@given(
    st.lists(
        st.builds(
            Component, st.sampled_from(SHAPES[1:]), st.floats(0.1, 1e6), st.floats(1e-9, 1e4), st.booleans()
        ),
        min_size=1,
    )
)
def test_components_survive_json(components):
    model = ErrorModel(tuple(components), tails=tuple(components[:1]), caveats=("Mind.",))
    assert model_from_dict(json.loads(json.dumps(model_to_dict(model)))) == model


def test_a_precision_function_survives_a_file(tmp_path):
    slope = Predictor("slope", "slope", 0, 50, 20, (0.0, 40.0))
    model = ErrorModel(
        EXPECTED, PrecisionFunction("table", (slope,), (1.0, 4.0), pixel_size=5.0), same_precision=True
    )
    save_model(model, tmp_path / "m.json")
    assert load_model(tmp_path / "m.json") == model
    np.testing.assert_allclose(
        model.halved().precision.sigma([np.array([20.0, 80.0])]), np.array([2, 4]) / 2**0.5, rtol=1e-6
    )
