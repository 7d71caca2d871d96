"""Reading and writing whole networks, with each format's reader beside its writer.

A *source* is what a user opens: a model file, a folder of tables, a manifest, a store, or a
network object of pgmpy or pyAgrum. A *model file* (BIF, UAI, ...) lists every number, and is read
into a `Model` of dense arrays. The other files only say where tables are. A *family* is a child
and its parents. A *blank row* of a conditional table has only zeros or undefined numbers.

Start with `sources.py`, which picks the reader or writer, and `contents.py`, which has what they
give and take. Most readers of model files hand what they have parsed to `builder.py`.
"""
