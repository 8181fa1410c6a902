cpcode:
  # Defaults for the arguments of coded(); null means that coded() decides.
  stragglers: null
  storage: null
  scheme: auto
  timeout: null
  transport: null
  ask: rows

  # How long a worker may lag behind the others, on top of a fifth of the usual time,
  # before others cover for it. With auto it follows the measured times, from 1 to 20 ms.
  grace: auto

  # Whether products over plain TCP go as raw frames. If false, they use Dask's comms.
  raw-frames: true

  # Whether the client sends each x to one worker, which runs the product and returns one
  # answer. With auto it does where the client is behind the scheduler or on a slow link.
  aggregate: auto

  # How long a worker may be silent before a spare takes its position, and how long
  # a product waits for new workers when fewer than k are left.
  patience: 8s

  # How long coded() waits for workers to start, and wait() for a replacement.
  # Unless you change this, the wait goes on for as long as the cluster has workers on
  # order, as in a batch queue.
  worker-wait: 30s
