"""Finding baselines/, train/ and configs/ in a checkout that has no symbolic links.

These folders lie at the top of the repository. A wheel holds them inside the package, and a
checkout links them there, but git on Windows writes the links as text files.
"""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
_LINKED = ("traffic_gym.baselines", "traffic_gym.configs", "traffic_gym.train")


class _TopLevelFinder:
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [str(_PACKAGE.parent)]) if name in _LINKED else None


def install_link_fallback() -> None:
    if not (_PACKAGE / "baselines").is_dir():
        sys.meta_path.append(_TopLevelFinder())
