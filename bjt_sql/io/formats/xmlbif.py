"""XMLBIF 0.2 and 0.3."""

from pathlib import Path
from xml.etree.ElementTree import Element

from bjt_sql.errors import InputError
from bjt_sql.io.formats.builder import Builder
from bjt_sql.io.formats.markup import children, read_xml, texts, words
from bjt_sql.io.formats.xdsl import xdsl_model
from bjt_sql.model.valuations import Model


def read_xmlbif(path: Path, encoding: str | None = None) -> Model:
    root = read_xml(path, encoding)
    if root.tag == "smile":  # GeNIe's files are sometimes named .xml too.
        return xdsl_model(path, root)
    networks = children(root, "network")
    if root.tag.lower() != "bif" or len(networks) != 1:
        raise InputError(f"{path}: is not XMLBIF; it needs a <BIF> that holds one <NETWORK>")
    return _model(path, networks[0])


def _model(path: Path, network: Element) -> Model:
    builder, place = Builder(path), str(path)
    for variable in children(network, "variable"):
        name = "".join(texts(variable, "name")[:1])
        attributes = {key.lower(): value for key, value in variable.attrib.items()}
        for kind in attributes.get("type", "nature"), *texts(variable, "type"):
            if kind.lower() not in ("nature", "chance", "discrete"):
                raise builder.refuse(place, name, kind.lower())
        builder.declare(place, name, texts(variable, "outcome", "value"))
    for table in children(network, "definition", "probability"):
        if len(child := texts(table, "for")) != 1:
            raise InputError(
                f"{path}: a <{table.tag}> has {len(child)} <FOR> elements; give it one"
            )
        family = [*child, *texts(table, "given")]
        builder.add_words(
            place, family, words(table, "table"), child_slowest=table.tag.lower() == "probability"
        )
    return builder.model()
