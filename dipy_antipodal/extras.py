"""Optional dependencies, checked before any work starts."""

from importlib.util import find_spec

from dipy_antipodal.messages import AntipodalError

_PACKAGES = {"plot": "matplotlib", "cluster": "distributed"}


def require_extra(extra: str, option: str) -> None:
    """Refuse `option` if the package behind `extra` is not installed."""
    package = _PACKAGES[extra]
    if find_spec(package) is None:
        raise AntipodalError(
            f"{option} needs the [{extra}] extra. Run: pip install {package}"
        )
