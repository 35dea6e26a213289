"""This is the Python client for vsbbf, a server of Bloom filters.

    with Client("http://127.0.0.1:8750") as client:
        seen = client.create("seen", capacity="10M", error_rate="0.1%")
        seen.add("a")
        assert "a" in seen

The names in `__all__` are the whole public API.
"""

from vsbbf_client._async import AsyncClient, AsyncFilter
from vsbbf_client._errors import (
    AuthError,
    Error,
    FilterChangedError,
    FilterExistsError,
    FilterFollowedError,
    FilterFullError,
    FilterNotFoundError,
    IncompatibleFiltersError,
    InvalidFileError,
    InvalidKeyError,
    InvalidRequestError,
    NotExactError,
    OverBudgetError,
    ProtocolError,
    StoreChangedError,
    UnavailableError,
)
from vsbbf_client._guard.reading import GuardStats
from vsbbf_client._guard.shells import AsyncGuard, Guard
from vsbbf_client._results import (
    BlockStats,
    ClusterStats,
    FollowStats,
    LayerStats,
    NodeStats,
    Plan,
    PlannedBlock,
    ServerStats,
    Stats,
    StorageStats,
    Window,
)
from vsbbf_client._sync import Client, Filter

__version__ = "0.1.0"
__all__ = [
    "AsyncClient",
    "AsyncFilter",
    "AsyncGuard",
    "AuthError",
    "BlockStats",
    "Client",
    "ClusterStats",
    "Error",
    "Filter",
    "FilterChangedError",
    "FilterExistsError",
    "FilterFollowedError",
    "FilterFullError",
    "FilterNotFoundError",
    "FollowStats",
    "Guard",
    "GuardStats",
    "IncompatibleFiltersError",
    "InvalidFileError",
    "InvalidKeyError",
    "InvalidRequestError",
    "LayerStats",
    "NodeStats",
    "NotExactError",
    "OverBudgetError",
    "Plan",
    "PlannedBlock",
    "ProtocolError",
    "ServerStats",
    "Stats",
    "StorageStats",
    "StoreChangedError",
    "UnavailableError",
    "Window",
]
