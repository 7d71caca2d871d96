"""Running a schedule for many cases at once, as an arithmetic circuit written in SQL.

A message has rows for each case, and a column for each configuration of some of its variables.

- A *keyed* variable is held in rows. Any other is *spread* over columns, one for each state.
- A *tabulated* message is computed ahead, for every pattern of the evidence that it depends on,
  and is joined to the cases as a *look-up*.
- A *layout* says which variables are keyed, and which messages are tabulated.
- A *block* is the steps that share one statement.
- A *gate* is one value of the circuit: a column, a constant, or a sum or product of other gates.
- A *layer* is one SELECT in the chain that computes a block's gates.

Start with `layouts.py` for the planning, and with `program.py` for the running.
"""
