"""JSON over HTTP/1.1 to the first region that answers. It knows nothing of sessions or credentials."""

from .regions import Regions, is_header_safe

__all__ = ["Regions", "is_header_safe"]
