"""JSON over HTTP/1.1 to the first region that answers, by the rules of docs/reference/own-client.md."""

from .regions import Regions, acting_once, is_header_safe

__all__ = ["Regions", "acting_once", "is_header_safe"]
