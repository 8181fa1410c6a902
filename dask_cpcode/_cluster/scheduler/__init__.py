"""The part that runs on Dask's scheduler. It places pieces, and repairs them.

It never touches a matrix's entries. It compares where the pieces are with where the
layout wants them, and sends workers the steps that close the gap. A first build, a
repair and a change of size are all that one mechanism.

This is who owns whom, with the file of each. Start with `state`::

    CodedArrayPlugin            plugin          events, requests and the timer
    ├─ WorkerMonitor            workers         which workers respond
    │  └─ SlowLinks             slow_links
    ├─ TaskRestrictions         restrictions    where users' tasks may run
    ├─ PublishedArrays          datasets
    └─ ArrayState, per array    state           the order in which things happen
       ├─ BuildJobs             jobs            builds that are under way
       ├─ ResizePolicy          resize_policy   when to change size
       ├─ Reporter              reports         what clients are told
       └─ ArrayLayouts          layouts         one to three layouts at a time
          └─ LayoutRun          layout_run      a layout on particular workers
             └─ StoredMatrix    stored_matrix   where one matrix's pieces are
                ├─ Source       sources         where its rows come from
                └─ Budget       budget          how much redundancy fits

`repairs` chooses the steps, and `spares` chooses the workers. Everything runs on the
scheduler's event loop, so there are no locks.
"""
