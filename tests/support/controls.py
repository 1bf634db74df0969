"""Settings and callbacks that steer a run."""

CIRCUITS_ONLY = {"presolve": False, "repair": False, "local_search": False, "warm_start": False}


def stop_after(count, error=StopIteration):
    def callback(entry):
        if entry.evaluation >= count:
            raise error

    return callback
