"""How a matrix is cut into stripes of rows and parity, and how products use them.

This private package has the arithmetic and the decisions, and needs no cluster. It
builds on `_codes`, and `_cluster` runs it on Dask. A is the stored matrix, which lies
on n workers. Any s of them may be late, and k is n - s. ::

                position 0  position 1  position 2  position 3
    stripe 0    parity      rows        rows        rows
    stripe 1    rows        parity      rows        rows
    stripe 2    rows        rows        parity      rows

These words have one meaning throughout:

    position
        One of the n places in a layout. One worker fills it at a time.
    set
        Positions that are coded together, usually 20 at most. Each set has its own
        stripes, and tolerates s late workers of its own.
    stripe
        Some rows of A with their parity, spread over the positions of one set.
    slot
        A place in a stripe. The first s slots hold parity, and the others rows. Slots
        rotate over the positions, so that every worker has both. In a stripe of plain
        copies, all s + 1 slots hold the same rows.
    piece
        What a worker holds for one slot of one stripe. All the pieces at a position
        are its *share*.
    strip
        The rows of A that belong in one slot.
    group
        The rows that the code combines: a few from each strip of a stripe. Every
        group decodes independently of the others.
    job
        One row of a piece in one group. A job of parity is a weighted sum of rows.
    kind
        Whether a piece holds rows or parity, and in which dtype and scaling.
    serial
        The number that names one copy of a piece on one worker.
    cover
        Parity or copies that are asked for in place of a late worker's rows.
    peel
        To decode, by solving one equation with a single unknown after another.
    odd row
        A row that is not finite, or too large or small to add to others. Parity
        keeps a plain copy of it.

The modules, by what they are for:

    planning     layout, schemes, estimate, resizing, spec
    storing      blocks, pieces, views
    coding       encoder, parity, scaling, rebuild
    deciding     who_has, policy, rebuild_policy
    asking       operations, forward, transposed, pass_operation, used_columns
    answering    orders, stacks, renumbering, kernels, row_functions, scratch
"""
