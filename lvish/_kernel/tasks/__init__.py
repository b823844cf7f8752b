"""Tasks and waiting: task groups, the one waiter, and what is known of the running task."""
