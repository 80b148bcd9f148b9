"""URIs as they may be shown. Keys and tokens stand before the host, or in the query."""

import re

# A key that should have been escaped may hold a slash, a question mark or an at sign.
_PARTS = re.compile(r"([a-z][\w+.-]+://?)(?:[^/?:@]*(?::[^@]*)?@(?:[^?/]*@)?)?([^?#]*).*", re.IGNORECASE | re.DOTALL)
_IN_TEXT = re.compile(r"[a-z][\w+.-]+://[^\s'\"]*[^\s'\".,:)]", re.IGNORECASE)


def is_uri(path: str) -> bool:
    return bool(re.match(r"[a-zA-Z][\w+.-]+://", path))


def shown(path: str) -> str:
    return parts[1] + parts[2] if (parts := _PARTS.fullmatch(path)) else path


def without_secrets(text: object, *paths: str) -> str:
    """For another library's message, which may quote `paths`, or a URI that it made from them."""
    text = str(text)
    for path in paths:
        text = text.replace(path, shown(path))
    return _IN_TEXT.sub(lambda uri: shown(uri[0]), text)
