"""Finds label templates and runs them in Jinja's sandbox."""

import codecs
import difflib
import functools
import re
import traceback
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path

import jinja2
from jinja2.sandbox import ImmutableSandboxedEnvironment

from publisher._errors import UsageError
from publisher.labels._subject import DiscView, FacilityView, PatientView, StudyView

#: Lets a site's "standard.svg" extend the built-in of the same name.
BUILT_IN = "builtin/"
_MOST_BYTES = 8_000_000
_FIELDS = [
    f.name for view in (DiscView, FacilityView, PatientView, StudyView) for f in fields(view)
]
_SEE_MANUAL = "See docs/labels.md for what a template can use."


def template_names(site_templates: Path | None = None) -> list[str]:
    return sorted(_built_in().keys() | _site(site_templates).keys())


def is_site_template(name: str, site_templates: Path | None) -> bool:
    return name in _site(site_templates)


def known_name(name: str, site_templates: Path | None) -> str:
    """The name as `template_names` has it."""
    names = template_names(site_templates)
    if (key := _key(name)) not in names:
        own = f", or add a file to {site_templates}" if site_templates else ""
        raise UsageError(
            f"There is no label template {name!r}. {_guess(key, names)}"
            f"Choose one of {', '.join(names)}{own}."
        )
    return key


def run_template(name: str, site_templates: Path | None, values: Mapping[str, object]) -> str:
    try:
        pieces, length = [], 0
        for piece in _environment(site_templates).get_template(name).generate(values):
            pieces.append(piece)
            if (length := length + len(piece)) > _MOST_BYTES:
                raise ValueError(f"it produces more than {_MOST_BYTES // 10**6} MB")
        return "".join(pieces)
    except UsageError:
        raise
    except jinja2.TemplateSyntaxError as error:
        where = f"{error.filename}, line {error.lineno}"
        problem, hint = error.message, "Check the {{ }} and {% %} there. "
    except Exception as error:  # noqa: BLE001 - a template is a program, and can raise anything
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if frame.filename.lower().endswith(".svg")]
        file = _find(name, site_templates)
        where = f"{own[-1].filename}, line {own[-1].lineno}" if own else str(file)
        problem, hint = _explain(error, values, site_templates)
    raise UsageError(f"Label template {where}: {str(problem).rstrip('.')}. {hint}{_SEE_MANUAL}")


def template_error(name: str, site_templates: Path | None, problem: str, near: str) -> UsageError:
    """For a fault in what a template produced, at the line most like `near`."""
    file = _find(name, site_templates)
    lines = [line.strip()[:300] for line in _read(file).split("\n")]
    near = near[:200]
    alike = [line for line in lines if near in line] or difflib.get_close_matches(near, lines, 1)
    number = lines.index(alike[0]) + 1 if alike else 1
    return UsageError(f"Label template {file}, line {number}: {problem}. {_SEE_MANUAL}")


def _explain(error: Exception, values: Iterable[str], site: Path | None) -> tuple[str, str]:
    if isinstance(error, jinja2.TemplateNotFound):
        return f"there is no template {error.name!r}", _guess(str(error.name), template_names(site))
    if isinstance(error, RecursionError):
        return "it calls on itself without end", f'To extend a built-in, name it "{BUILT_IN}NAME". '
    problem = re.sub(
        r"publisher\.[\w.]+\.(\w+?)(View)? object|Sheet\._(place_)?", r"\1", str(error)
    )
    unknown = re.findall(r"'(\w+)'", problem) if isinstance(error, jinja2.UndefinedError) else []
    return problem, _guess(unknown[-1], [*values, *_FIELDS]) if unknown else ""


def _guess(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(known), 1)
    return f"Did you mean {close[0]!r}? " if close else ""


def _key(name: str) -> str:
    return name.strip().lower().removesuffix(".svg")


def _templates_in(folder: Traversable) -> dict[str, Traversable]:
    # Hidden files include the "._NAME.svg" that macOS leaves on shared folders.
    files = (f for f in folder.iterdir() if f.name.lower().endswith(".svg") and f.name[0] != ".")
    return {_key(f.name): f for f in sorted(files, key=lambda f: f.name) if f.is_file()}


@functools.cache
def _built_in() -> dict[str, Traversable]:
    return _templates_in(resources.files("jobprofiles") / "labels")


def _site(folder: Path | None) -> dict[str, Traversable]:
    try:
        return _templates_in(folder) if folder and folder.is_dir() else {}
    except OSError as error:
        raise UsageError(f"{folder}: {error.strerror}. Let this user read the folder.") from None


def _find(name: str, site_templates: Path | None) -> Traversable:
    """Names are only ever looked up, never joined to a path."""
    key = _key(name)
    file = _site(site_templates).get(key) or _built_in().get(key.removeprefix(BUILT_IN))
    if file is None:
        raise jinja2.TemplateNotFound(name)
    return file


def _read(file: Traversable) -> str:
    try:
        with file.open("rb") as stream:
            data = stream.read(_MOST_BYTES + 1)
        if len(data) > _MOST_BYTES:
            limit = f"{_MOST_BYTES // 10**6} MB"
            raise UsageError(f"Label template {file} is over {limit}. Make its pictures smaller.")
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return data.decode("utf-16" if wide else "utf-8-sig")
    except OSError as error:
        raise UsageError(f"Label template {file}: {error.strerror}. Make it readable.") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise UsageError(
            f"Label template {file}, line {line}: this is not UTF-8. Save the file as UTF-8."
        ) from None


@functools.lru_cache(maxsize=4)
def _environment(site_templates: Path | None) -> jinja2.Environment:
    def load(name: str) -> tuple[str, str, Callable[[], bool]]:
        file = _find(name, site_templates)
        source = _read(file)

        def is_current() -> bool:
            return _find(name, site_templates) == file and _read(file) == source

        return source, str(file), is_current

    return ImmutableSandboxedEnvironment(
        loader=jinja2.FunctionLoader(load), autoescape=True, undefined=jinja2.StrictUndefined
    )
