"""The side of a coded array that asks for products, and that loads A.

This code runs in a client's process. It also runs on a worker: when a task multiplies
by a coded array, and when the worker is an aggregator, which runs a product for a
client. On a worker there is no `Client`, so nothing can be submitted, and products
always take the direct transport. Unless a docstring says otherwise, everything runs on
the event loop of that client or worker.

State that outlives a product::

    extension        Our state on one Client or Worker, and the way onto its event loop
    follower         Receives the scheduler's reports on all arrays
    remote           One array as this process sees it
    placement        What one report says about where the pieces are
    calls            One array's open calls, and what it has learnt of its pieces
    stats            Times, counters, and which workers are late

A product, or a pass over the rows, from top to bottom::

    work, options    What to compute, and with which settings
    aggregation      Chooses between this process and an aggregator
    distance         Measures the client's link, for that choice
    hedging          Asks a second aggregator when the first stops answering
    local_run        Prepares x, runs a `Product`, and assembles the result
    product          Sends orders, and collects answers until they suffice
    pass_product     Does the same for a pass, which rebuilds late rows
    transports       Sends each order with or without a Dask task
    product_channel  The channel to one worker
    raw_connections  That channel's sockets for raw frames

Loading::

    embedded         Starts a cluster in this process if the user has none
    discovery        Finds the workers for a new array
    demand           Asks an adaptive cluster for workers
    loading          Opens a stored matrix on the scheduler
    suppliers        Uploads its rows, or has Dask compute its chunks
    graphs           Submits a user's graph
    aligned          Stores arrays, such as targets, beside the rows of A

`notices` sends messages that nobody waits for, and `threads` keeps long work off the
event loop.
"""
