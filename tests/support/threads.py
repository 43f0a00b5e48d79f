import threading


def beside(lab, run):
    """Run a service on a thread until the test ends."""
    stop = threading.Event()
    thread = threading.Thread(target=run, args=[stop])
    thread.start()
    lab.stack.callback(thread.join)
    lab.stack.callback(stop.set)
