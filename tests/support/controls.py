"""Callbacks that end a run."""


def stop_after(count, error=StopIteration):
    def callback(entry):
        if entry.evaluation >= count:
            raise error

    return callback
