"""Reading XML safely, and the numbers in it."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from bjt_sql.errors import InputError
from bjt_sql.files.text_files import decode, read_bytes


def read_xml(path: Path, encoding: str | None) -> Element:
    data = read_bytes(path)
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", data[:200], re.IGNORECASE)
    if declared and not re.match(rb"utf|us-ascii", declared[1], re.IGNORECASE):
        encoding = encoding or declared[1].decode()
    # Blanked rather than dropped, to keep places. XMLBIF 0.2 has it in capitals, which XML forbids.
    text = re.sub(
        r"(?i)\A\s*<\?xml[^>]*>",
        lambda found: re.sub(r"[^\n]", " ", found[0]),
        decode(path, data, encoding),
    )
    try:
        root = ElementTree.fromstring(text)
    except ParseError as error:
        line, column = error.position
        reason = str(error).partition(":")[0]
        raise InputError(
            f"{path}, line {line}, column {column + 1}: {reason}; correct the XML"
        ) from error
    except DefusedXmlException as error:
        raise InputError(
            f"{path}: declares XML entities, which are not read; spell them out"
        ) from error
    # Editors differ in their namespaces and their letter case, and mean nothing by either.
    for element in root.iter():
        element.tag = _plain(element.tag)
        element.attrib = {_plain(key): value for key, value in element.attrib.items()}
    return root


def _plain(name: str) -> str:
    return name.rpartition("}")[2].lower()


def children(element: Element, *tags: str) -> list[Element]:
    return [child for child in element if child.tag in tags]


def texts(element: Element, *tags: str) -> list[str]:
    return [(child.text or "").strip() for child in children(element, *tags)]


def words(element: Element, tag: str) -> list[str]:
    return " ".join(texts(element, tag)).split()


def number_words(element: Element, tag: str, count: int) -> list[str]:
    """Commas may part the numbers or be their decimal marks. The count tells which."""
    text = re.sub(r"[;|()\[\]{}]", " ", " ".join(texts(element, tag)))
    parted = text.replace(",", " ").split()
    if len(parted) != count == len(text.split()):
        return text.replace(",", ".").split()
    return parted
