"""From a user's matrix and arguments to a coded array, or to a plan for one."""
