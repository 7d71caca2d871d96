"""XMLBIF 0.2 and 0.3."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element

from bjt_sql.errors import InputError
from bjt_sql.formats.builder import Builder
from bjt_sql.formats.markup import children, number_words, read_xml, texts
from bjt_sql.formats.tetrad import tetrad_model
from bjt_sql.formats.xdsl import xdsl_model
from bjt_sql.model.valuations import Model


def read_xmlbif(path: Path, encoding: str | None = None) -> Model:
    root = read_xml(path, encoding)
    if root.tag == "smile":  # GeNIe's files are sometimes named .xml too.
        return xdsl_model(path, root)
    if root.tag == "bayesnet":
        return tetrad_model(path, root)
    networks = [root] if root.tag == "network" else children(root, "network")
    if root.tag not in ("bif", "xmlbif", "network") or len(networks) != 1:
        raise InputError(f"{path}: is not XMLBIF; it needs a <BIF> that holds one <NETWORK>")
    return _model(path, networks[0])


def _model(path: Path, network: Element) -> Model:
    builder, place = Builder(path), str(path)
    for variable in children(network, "variable"):
        name = "".join(texts(variable, "name")[:1])
        for kind in variable.get("type", "").strip(), *texts(variable, "type"):
            if kind.lower() not in ("", "nature", "chance", "discrete"):
                raise builder.refuse(place, name, kind.lower())
        builder.declare(place, name, texts(variable, "outcome", "value"))
    for table in children(network, "definition", "probability"):
        if len(child := texts(table, "for")) != 1:
            raise InputError(
                f"{path}: a <{table.tag.upper()}> has {len(child)} <FOR> elements; give it one"
            )
        family = [*child, *texts(table, "given")]
        count = math.prod(len(variable.states) for variable in builder.family(place, family))
        if any(map(len, children(table, "table"))) or children(table, "entry", "default", "list"):
            raise InputError(
                f"{path}: the table of {child[0]!r} is split into elements; list its numbers "
                "in one <TABLE>"
            )
        words = number_words(table, "table", count)
        builder.add_words(place, family, words, child_slowest=table.tag == "probability")
    return builder.model(is_whole=True)
