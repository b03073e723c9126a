def on_each_device(run, batch, leaves):
    return run(batch, leaves)
