"""XML without namespaces or entities, in which every element knows its place."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers.expat import ErrorString

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, ParseError

from optimizer.errors import InputError
from optimizer.files import limits
from optimizer.files.text import Text


@dataclass(slots=True)
class Element:
    tag: str
    attributes: dict[str, str]
    place: str
    children: list["Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()

    def all(self, tag: str) -> Iterator["Element"]:
        """Elements of that name at any depth, in the file's order."""
        for child in self.children:
            if child.tag == tag:
                yield child
            if child.children:
                yield from child.all(tag)

    def first(self, tag: str) -> "Element | None":
        return next(self.all(tag), None)

    def one(self, tag: str) -> "Element":
        found = [child for child in self.children if child.tag == tag]
        if len(found) != 1:
            raise InputError(f"{self.place}: <{self.tag}> needs one <{tag}>, and has {len(found)}")
        return found[0]

    def attribute(self, name: str) -> str:
        if not self.attributes.get(name):
            raise InputError(f"{self.place}: <{self.tag}> has no {name}")
        return self.attributes[name]


def parse_xml(text: Text) -> Element:
    """The root element. A file that declares an entity is refused, and no other file is ever opened."""
    content = text.content.lstrip()
    builder = _Builder(text.name, text.content.count("\n", 0, len(text.content) - len(content)))
    try:
        builder.parser.feed(content)
        builder.parser.close()
    except DefusedXmlException:
        raise InputError(f"{text.name}: declares XML entities, which are not resolved; remove them") from None
    except ParseError as error:
        line = error.position[0] + builder.lines_above
        raise InputError(f"{text.name}:{line}: not valid XML: {ErrorString(error.code)}") from None
    return builder.open[0].children[0]


class _Builder:
    def __init__(self, name: str, lines_above: int) -> None:
        self.name = name
        self.lines_above = lines_above
        self.open = [Element("", {}, name)]
        self.elements = 0
        self.tags: Counter[str] = Counter()
        self.parser = DefusedXMLParser(target=self)

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        place = f"{self.name}:{self.parser.parser.CurrentLineNumber + self.lines_above}"
        self.elements += 1
        limits.check_count(self.elements, limits.ELEMENTS, "elements", place)
        limits.check_count(len(self.open), limits.NESTING, "levels of nesting", place)
        element = Element(tag.rpartition("}")[2], attributes, place)
        self.tags[element.tag] += 1
        limits.check_listed(element.tag, self.tags[element.tag], place)
        self.open[-1].children.append(element)
        self.open.append(element)

    def end(self, tag: str) -> None:
        self.open.pop()

    def data(self, text: str) -> None:
        if not self.open[-1].children:
            self.open[-1].pieces.append(text)
