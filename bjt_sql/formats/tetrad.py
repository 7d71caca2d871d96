"""Tetrad's own XML for a Bayesian network, which shares the ending .xml with XMLBIF."""

from pathlib import Path
from xml.etree.ElementTree import Element

from bjt_sql.formats.builder import Builder
from bjt_sql.formats.markup import children, words
from bjt_sql.model.valuations import Model


def tetrad_model(path: Path, root: Element) -> Model:
    builder, place = Builder(path), str(path)
    for variable in (one for group in children(root, "bnvariables") for one in group):
        name = variable.get("name", "")
        if variable.tag != "discretevariable":
            raise builder.refuse(place, name, variable.tag.removesuffix("variable"))
        builder.declare(place, name, [c.get("name", "") for c in children(variable, "category")])
    tables = {table.get("variable", ""): words(table, "row") for table in root.iter("cpt")}
    parents = {
        family.get("name", ""): [parent.get("name", "") for parent in children(family, "parent")]
        for family in root.iter("parentsfor")
    }
    for name in parents | tables:
        builder.add_words(place, [name, *parents.get(name, [])], tables.get(name, []))
    return builder.model(is_whole=True)
