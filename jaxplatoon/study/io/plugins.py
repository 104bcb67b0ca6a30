"""The code that a user hands over with `--plugin`. It is the only code that a study can reach."""

import contextlib
import dataclasses
import hashlib
import inspect
import os
import sys
import threading
import traceback
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxplatoon.errors import InputError
from jaxplatoon.study.schema.parts import Part

OBJECT = "object"
"""Opens the name of a part that its class cannot make again, as in "object1.laws:Soft"."""


@dataclasses.dataclass(frozen=True)
class PluginFile:
    """It is read at once, and run when a study is first built: by then JAX has been set up."""

    path: Path
    code: bytes = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Known:
    """A class, or a part to copy, that came from Python."""

    name: str
    maker: Any


Plugins = tuple[PluginFile | Known, ...]
_MODULES: dict[PluginFile, ModuleType] = {}
_IMPORTING = threading.RLock()


def read_plugins(given: Any) -> Plugins:
    """From paths of Python files, classes or parts: one, or a list of them."""
    entries = given if isinstance(given, list | tuple) else [] if given is None else [given]
    plugins = tuple(map(_plugin, entries))
    first: dict[str, Path] = {}
    for path in (each.path for each in plugins if isinstance(each, PluginFile)):
        if first.setdefault(path.stem, path).resolve() != path.resolve():
            raise InputError(
                f"--plugin: {first[path.stem]} and {path} are both the module {path.stem!r}. "
                "Rename one."
            )
    return plugins


def _plugin(entry: Any) -> PluginFile | Known:
    if isinstance(entry, PluginFile | Known):
        return entry
    if isinstance(entry, type):
        return Known(name_of(entry), entry)
    if dataclasses.is_dataclass(entry):
        return Known(f"{OBJECT}1.{name_of(type(entry))}", entry)
    if not isinstance(entry, str | os.PathLike):
        raise InputError(f"plugins: takes paths, classes and parts, not {type(entry).__name__}.")
    try:
        return PluginFile(Path(entry), Path(entry).read_bytes())
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"--plugin {entry}: cannot be read ({reason}). Name a .py file.") from None


def name_of(cls: type) -> str:
    """As a study names it. The module is its file's name, without the package."""
    file = getattr(sys.modules.get(cls.__module__), "__file__", None)
    module = Path(file).stem if file and cls.__module__ == "__main__" else cls.__module__
    return f"{module.rpartition('.')[2]}:{cls.__name__}"


def plugin_for(part: Part, plugins: Plugins) -> PluginFile | Known:
    """Runs nothing. Raises an `InputError` that names the flag, if none holds the part's class."""
    module, _, name = part.model.partition(":")
    stem, is_object = module.rpartition(".")[2], module.startswith(OBJECT) and "." in module
    for plugin in plugins:
        if isinstance(plugin, Known) and plugin.name == part.model:
            return plugin
        if isinstance(plugin, PluginFile) and plugin.path.stem == stem and not is_object:
            return plugin
    if is_object:
        raise InputError(
            f"{part.key}: this {name} was made in Python, with more than a file can hold, so "
            f"--plugin cannot make it again. Pass the object that it started from, as in "
            f"load(path, plugins=[{name}(...)]), and it takes the file's numbers."
        )
    raise InputError(
        f"{part.key}: {part.model!r} is a class of your own, and a study alone never runs code. "
        f"If you trust that code, pass --plugin {stem}.py, or plugins=[{stem + '.py'!r}] in Python."
    )


def maker_of(part: Part, plugins: Plugins) -> Any:
    """The part's class, or the object to copy."""
    plugin, name = plugin_for(part, plugins), part.model.partition(":")[2]
    if isinstance(plugin, Known):
        return plugin.maker
    module = module_of(plugin)
    if not isinstance(found := getattr(module, name, None), type):
        classes = [k for k, x in vars(module).items() if _is_defined_in(module, x)]
        raise InputError(
            f"{part.key}: {plugin.path} has no class {name}. "
            f"It defines {', '.join(classes) or 'none'}."
        )
    return found


def _is_defined_in(module: ModuleType, value: Any) -> bool:
    return isinstance(value, type) and value.__module__ == module.__name__


def module_of(plugin: PluginFile) -> ModuleType:
    """A file runs once, and again if it changes. If the user has imported it, that counts."""
    plugin = PluginFile(plugin.path.resolve(), plugin.code)
    with _IMPORTING:
        if plugin not in _MODULES:
            is_new = all(each.path != plugin.path for each in _MODULES)
            imported = (sys.modules.get(name) for name in (plugin.path.stem, "__main__") if is_new)
            same = [x for x in imported if x and _file_of(x) == plugin.path]
            _MODULES[plugin] = same[0] if same else _run(plugin)
        return _MODULES[plugin]


def _file_of(module: ModuleType) -> Path:
    return Path(getattr(module, "__file__", None) or "").resolve()


def _run(plugin: PluginFile) -> ModuleType:
    # The name is private, so that a plugin called signal.py hides no other module.
    module = ModuleType(f"_plugin{len(_MODULES)}.{plugin.path.stem}")
    module.__file__, folder = str(plugin.path), str(plugin.path.parent)
    sys.modules[module.__name__] = module
    sys.path.append(folder)  # it may import the files beside it
    try:
        exec(compile(plugin.code, module.__file__, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", at line {each.lineno}" for each in frames if each.filename == module.__file__]
        raise InputError(
            f"--plugin {plugin.path}: cannot be imported{''.join(lines[-1:])}. "
            f"{type(error).__name__}: {error}"
        ) from error
    finally:
        sys.path.remove(folder)
    return module


def code_digest(parts: Sequence[Part], plugins: Plugins) -> str:
    """Of every plugin file, and of the parts' classes from Python. Empty if there is no part."""
    texts = sorted({each.code for each in plugins if isinstance(each, PluginFile)})
    for plugin in (plugin_for(part, plugins) for part in parts):
        if isinstance(plugin, Known):
            cls = plugin.maker if isinstance(plugin.maker, type) else type(plugin.maker)
            for base in cls.__mro__:
                if base.__module__.partition(".")[0] not in ("jaxplatoon", "equinox"):
                    with contextlib.suppress(OSError, TypeError):  # a notebook may keep no source
                        texts.append(inspect.getsource(base).encode())
    return hashlib.sha256(b"\0".join(texts)).hexdigest() if parts else ""
