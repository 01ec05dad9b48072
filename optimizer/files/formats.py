"""Which reader a file goes to. The content decides, so a wrong or upper-case extension does no harm."""

from collections.abc import Callable

from optimizer.files.document import Document
from optimizer.files.draft import Draft
from optimizer.files.own import read_own
from optimizer.files.text import Text

DOCUMENT_FORMATS: list[tuple[Callable[[Document], bool], Callable[[Document], Draft]]] = []
"""Networks in JSON or YAML, as (recognise, read). A document that none recognises is in our own format."""


def read_any(text: Text) -> Draft | Document:
    return Document.from_text(text)


def holds_network(document: Document) -> bool:
    """Whether the document is a network itself, rather than a scenario or the like."""
    listed = isinstance(document.data, dict) and "network" not in document.data
    return listed and (
        bool({"nodes", "links"} & document.data.keys())
        or any(known(document) for known, _ in DOCUMENT_FORMATS)
    )


def read_network_document(document: Document) -> Draft:
    draft = next((read for known, read in DOCUMENT_FORMATS if known(document)), read_own)(document)
    draft.warnings[:0] = document.warnings
    return draft
