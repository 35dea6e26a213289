"""Explains a broken installation. Python imports this only if the package of this name is gone.

The distributions vsbbf and vsbbf-client both hold that package, so uninstalling either removes it.
This file belongs to vsbbf-client alone, and so stays when vsbbf is uninstalled.
"""

raise ImportError(
    "the files of vsbbf_client are gone, as happens when vsbbf is uninstalled beside vsbbf-client, "
    "which shares them: install vsbbf-client again with pip's --force-reinstall"
)
