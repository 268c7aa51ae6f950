"""A back end for Pulser's sequences. It needs the extra `pulser`."""

from importlib import metadata

_RELEASE = "1.9."
"""The translation uses private parts of this release of Pulser's."""

try:
    _installed = metadata.version("pulser-core")
except metadata.PackageNotFoundError:
    _installed = "none"
if not _installed.startswith(_RELEASE):
    raise ImportError(
        f"netket_vmcs.pulser needs pulser-core {_RELEASE}x, and {_installed} is installed. Run "
        "pip install 'netket-vmcs[pulser]'."
    )

from .backend import VMCSBackend  # noqa: E402

__all__ = ["VMCSBackend"]
