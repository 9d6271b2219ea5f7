"""From a file or a DataFrame to readings, in stages that never go back.

1. `sources` makes a `grid` of each sheet, through `text` or `workbooks`. `tokens` says what each entry is.
2. `splitting` finds each table in a grid, and makes a `block` of it in which time runs down the rows. Its steps are
   `marks`, `headers`, `extents` and `shaping`, or `plates` for a plate drawn once for each time. `repeats` cuts a block
   whose times begin again.
3. `wide` and `long` give each row and column a role. The steps of `wide` are `time_columns`, `cell_columns` and
   `cell_labels`. Both read times through `stamps`, which `clocks` puts in order.
4. `readings` joins the tables, and `assembly` lays them out as arrays.

What words mean is in `vocabulary`, `wells` and `written_times`. The `ledger` sees to it that no number is lost.
"""
