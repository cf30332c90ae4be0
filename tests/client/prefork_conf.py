"""gunicorn's configuration: each worker has an agent of its own."""


def post_worker_init(worker):
    import prefork_app

    prefork_app.agent = prefork_app.new_agent(f"web-{worker.pid}").start()


def worker_exit(server, worker):
    import prefork_app

    if prefork_app.agent:
        prefork_app.agent.close()
