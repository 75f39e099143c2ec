"""Error models as JSON files, read in whatever encoding and letter case people save them."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar

from ..runtime.errors import InputError
from .components import Component
from .error_model import DEM, DIFFERENCE, TERRAIN, ErrorModel
from .precision_function import FORMS, KINDS, PrecisionFunction, Predictor
from .presets import PRESET_PIXEL
from .record import AlignmentRecord
from .support import POINT, Support

FORMAT = "dem-uncertainty-model"
VERSION = 1
LARGEST_FILE = 50_000_000
UNKNOWN = "unknown"
# What each algorithm's models describe, for files that do not say.
_SUBJECT_OF = {
    **dict.fromkeys(("analyse", "precision", "correlation"), DIFFERENCE),
    **dict.fromkeys(("checkpoints", "noreference"), DEM),
    "pointvariogram": TERRAIN,
}
_DIRECTION = {"azimuth": 0, "ratio": 1, "wavelength": 0}
Part = TypeVar("Part")


def load_model(path: str | os.PathLike[str]) -> ErrorModel:
    """Read a model file. A bad one raises `InputError` naming the file and the key."""
    try:
        if Path(path).stat().st_size > LARGEST_FILE:
            raise InputError("it is far too large for a model. Choose the .json file of a model.")
        return model_from_dict(_parse(Path(path).read_bytes()))
    except OSError as error:
        raise InputError(f"Model file '{path}' cannot be read: {error.strerror}. Check the path.") from error
    except InputError as error:
        raise InputError(f"Model file '{Path(path).name}': {error}") from error


def save_model(model: ErrorModel, path: str | os.PathLike[str]) -> None:
    """Write a model file in UTF-8."""
    Path(path).write_text(_layout(model_to_dict(model)) + "\n", encoding="utf-8")


def model_to_dict(model: ErrorModel) -> dict[str, Any]:
    """The content of a model file. Optional keys appear only when they say something."""
    optional = {
        "tails": [_component_dict(each) for each in model.tails],
        "same_precision": model.same_precision,
        "is_bound": model.is_bound,
        "caveats": list(model.caveats),
        "provenance": dict(model.provenance),
        "precision": model.precision and asdict(model.precision),
        "variogram": model.variogram and dict(model.variogram),
        "alignment": model.alignment and model.alignment.to_dict(),
    }
    return {
        "format": FORMAT,
        "version": VERSION,
        "subject": model.subject or UNKNOWN,
        "support": support_to_json(model.support),
        "components": [_component_dict(each) for each in model.components],
        **{key: value for key, value in optional.items() if value},
    }


def bare_dict(model: ErrorModel) -> dict[str, Any]:
    """The same for its covariance alone, as a raster carries it."""
    return model_to_dict(replace(model, precision=None, alignment=None, variogram=None, provenance={}))


def model_from_dict(content: Any) -> ErrorModel:
    """The inverse of `model_to_dict`, with every value checked."""
    data = _lowered(content, "the file")
    if str(data.get("format", "")).strip().lower() != FORMAT:
        raise InputError(f"'format' must be \"{FORMAT}\". Choose a model file made by this plugin.")
    version = _number(data, "version")
    if version != VERSION:
        remedy = "Update the plugin" if version > VERSION else f"Set it to {VERSION}"
        raise InputError(f"'version' is {version:g}, but this plugin reads version {VERSION}. {remedy}.")
    if not data.get("components"):
        raise InputError("'components' is missing or empty. List at least one.")
    model = ErrorModel(
        components=_components(data, "components"),
        precision=_optional(data, "precision", _precision),
        alignment=_optional(data, "alignment", lambda part: AlignmentRecord.from_dict(_deep(part))),
        tails=_components(data, "tails"),
        same_precision=_flag(data, "same_precision"),
        is_bound=_flag(data, "is_bound"),
        caveats=_optional(data, "caveats", _sentences) or (),
        variogram=_optional(data, "variogram", dict),
        provenance=_optional(data, "provenance", dict) or {},
    )
    subject, support = _by_provenance(model)
    if data.get("subject") is not None:
        subject = None if (word := str(data["subject"]).strip().lower()) == UNKNOWN else word
    if data.get("support") is not None:
        support = support_from_json(data["support"])
    model = replace(model, subject=subject, support=support)
    if model.same_precision and subject not in (None, DIFFERENCE):
        raise InputError(f"'same_precision' is for a difference, but 'subject' is '{subject}'. Remove one.")
    if any(
        each.pixels and not (support and support.east and support.matches(each.pixels[-1]))
        for each in model.for_means().components
    ):
        raise InputError(
            "'support' must be the last of each component's 'pixels'. Restore it, or make the model again."
        )
    return model


def _by_provenance(model: ErrorModel) -> tuple[str | None, Support | None]:
    """The subject and support of a file that an algorithm wrote without them."""
    made = _lowered(model.provenance, "'provenance'")
    if made.get("preset"):
        return DEM, PRESET_PIXEL
    subject = _SUBJECT_OF.get(str(made.get("algorithm")).lower())
    if subject in (None, TERRAIN):
        return subject, POINT if subject else None
    # A grid's first lag is one pixel.
    lags = _lowered(model.variogram or {}, "'variogram'").get("lags")
    size = lags[0] if isinstance(lags, list) and lags else model.precision and model.precision.pixel_size
    return subject, support_from_json(size or UNKNOWN)


def support_to_json(support: Support | None) -> Any:
    """A word, a nominal size, or a width and a height."""
    if support is None or support == POINT:
        return "point" if support else UNKNOWN
    return support.east if support.nominal else [support.east, support.north]


def support_from_json(content: Any) -> Support | None:
    """The inverse of `support_to_json`."""
    if (word := str(content).strip().lower()) in ("point", UNKNOWN):
        return POINT if word == "point" else None
    is_pair = isinstance(content, list) and len(content) == 2
    east, north = (_number({"support": each}, "support") for each in (content if is_pair else [content] * 2))
    if not (0 < east < math.inf and 0 < north < math.inf):
        raise InputError(f"'support' is {content!r}. Give the pixel size in metres, or \"point\".")
    return Support(east, north, nominal=not is_pair)


def component_from_dict(content: Any) -> Component:
    """One component from its keys, whose values may be typed text."""
    data = _lowered(content, "it")
    if "model" not in data:
        raise InputError("'model' is missing. Add it.")
    shape = str(data["model"]).strip().lower()
    unknown = set(data) - {
        "model",
        "range",
        "variance",
        "scaled",
        "in_precision",
        "pixels",
        "comment",
        *_DIRECTION,
    }
    component = Component(
        shape,
        0.0 if shape == "nugget" else _number(data, "range"),
        _number(data, "variance"),
        _flag(data, "scaled", default=True),
        _number(data, "in_precision") if "in_precision" in data else 1.0,
        _optional(data, "pixels", _pixels) or (),
        **{key: _number(data, key) for key in _DIRECTION if key in data},
    )
    if unknown:
        raise InputError(f"'{min(unknown)}' is not a key of a component. Correct or remove it.")
    return component


def _pixels(content: Any) -> tuple[Support, ...]:
    pixels = tuple(Support(float(east), float(north)) for east, north in content)
    if not 2 <= len(pixels) <= 20 or not all(0 < side < math.inf for each in pixels for side in each[:2]):
        raise ValueError("it must list two or more pixel sizes")
    return pixels


def _layout(value: Any, indent: str = "") -> str:
    """JSON with one key or component a line, and each list of numbers on one line."""
    inner = indent + "  "
    if isinstance(value, Mapping) and value and "variance" not in value:
        lines = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, (list, tuple)) and value and isinstance(value[0], (Mapping, str)):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, default=lambda number: number.tolist())


def _parse(raw: bytes) -> Any:
    try:
        try:
            return json.loads(raw, object_pairs_hook=_without_repeats)
        except UnicodeDecodeError:
            # Only free text can hold such bytes, so a wrong guess at the code page changes no number.
            return json.loads(raw.decode("cp1252", "replace"), object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        near = " ".join(error.doc[max(error.pos - 30, 0) : error.pos + 10].split()) or "nothing"
        raise InputError(
            f"it is not complete JSON at line {error.lineno}, near {near!r} ({error.msg}). Use straight double "
            "quotes and decimal points, with no comments or trailing commas, or save the model again."
        ) from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    seen = set()
    for key, _ in pairs:
        if key.strip().lower() in seen:
            raise InputError(f"'{key}' is given twice. Keep one.")
        seen.add(key.strip().lower())
    return dict(pairs)


def _lowered(content: Any, what: str) -> dict[str, Any]:
    if not isinstance(content, Mapping):
        raise InputError(f"{what} must be a JSON object, with its keys between {{ and }}.")
    return {str(key).strip().lower(): value for key, value in content.items()}


def _deep(content: Any) -> dict[str, Any]:
    return {k: _deep(v) if isinstance(v, Mapping) else v for k, v in _lowered(content, "it").items()}


def _number(data: Mapping[str, Any], key: str) -> float:
    if key not in data:
        raise InputError(f"'{key}' is missing. Add it.")
    try:
        if isinstance(data[key], bool):
            raise TypeError
        return float(data[key])
    except (TypeError, ValueError):
        raise InputError(f"'{key}' is {data[key]!r}. Give a plain number, with a decimal point.") from None


def _flag(data: Mapping[str, Any], key: str, *, default: bool = False) -> bool:
    text = str(data.get(key, default)).strip().lower()
    if text not in ("true", "yes", "1", "false", "no", "0"):
        raise InputError(f"'{key}' is {data[key]!r}. Give true or false.")
    return text in ("true", "yes", "1")


def _sentences(content: Any) -> tuple[str, ...]:
    return (content,) if isinstance(content, str) else tuple(map(str, content))


def _components(data: Mapping[str, Any], key: str) -> tuple[Component, ...]:
    items = data.get(key) or []
    if not isinstance(items, list):
        raise InputError(f"'{key}' must be a list, between [ and ].")
    components = []
    for number, item in enumerate(items, 1):
        try:
            components.append(component_from_dict(item))
        except InputError as error:
            raise InputError(f"in item {number} of '{key}', {error}") from error
    return tuple(components)


def _component_dict(component: Component) -> dict[str, Any]:
    data = {**asdict(component), "pixels": [list(each[:2]) for each in component.pixels]}
    silent = ("in_precision", 1), ("pixels", []), *_DIRECTION.items()
    return {key: value for key, value in data.items() if (key, value) not in silent}


def _optional(data: Mapping[str, Any], key: str, read: Callable[[Any], Part]) -> Part | None:
    try:
        return read(data[key]) if data.get(key) else None
    except (KeyError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"'{key}' is damaged ({cause}). Remove it, or make the model again.") from error


def _precision(content: Any) -> PrecisionFunction:
    data = _lowered(content, "it")
    predictors = tuple(
        Predictor(
            str(each["name"]),
            str(each["kind"]).lower(),
            _number(each, "low"),
            _number(each, "high"),
            _number(each, "typical"),
            tuple(map(float, each.get("nodes") or ())),
            _flag(each, "classes"),
        )
        for each in map(_deep, data.get("predictors") or ())
    )
    form, values = str(data["form"]).lower(), tuple(map(float, data["values"]))
    powers = tuple(tuple(map(float, term)) for term in data.get("powers") or ())
    if form not in FORMS or any(each.kind not in KINDS for each in predictors):
        raise ValueError("unknown 'form' or 'kind'")
    expected = {
        "table": math.prod(len(each.nodes) for each in predictors),
        "loglinear": len(predictors) + 1,
        "variance_terms": sum(len(term) == len(predictors) for term in powers),
        "constant": 1,
    }[form]
    if not values or len(values) != expected or not all(map(math.isfinite, values)):
        raise ValueError(f"'values' must hold {expected} numbers")
    if form in ("table", "constant") and min(values) <= 0:
        raise ValueError("'values' must be positive")
    if any(list(each.nodes) != sorted(set(each.nodes)) for each in predictors):
        raise ValueError("'nodes' must increase")
    size = _number(data, "pixel_size") if data.get("pixel_size") else None
    return PrecisionFunction(form, predictors, values, powers, size)
