"""`ryu-manager`, for both engines.

Ryu's own script does not start beside a current eventlet, and os-ken ships none. This one takes the same
flags. Unlike Ryu's, it listens on 127.0.0.1 unless told otherwise, and refuses to share a port.
"""

import functools
import logging
import os
import signal
import sys
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

from optimizer.errors import InputError, SteadyflowError


def main() -> None:
    try:
        _run()
    except (SteadyflowError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        _leave(2 if isinstance(error, InputError) else 1)
    _leave(0)


def _leave(status: int) -> None:
    """Green threads that wait on sockets would hold up an ordinary exit."""
    logging.shutdown()
    sys.stderr.flush()
    os._exit(status)


def _run() -> None:
    with warnings.catch_warnings():  # both engines, and eventlet, announce their own deprecation
        warnings.simplefilter("ignore")
        import eventlet

        # With a single real thread, the locks that eventlet says it could not convert do no harm.
        logging.disable(logging.ERROR)
        eventlet.monkey_patch()
        logging.disable(logging.NOTSET)
        from controller.openflow.engine import ENGINE

        for module in ("log", "flags", "base.app_manager", "topology.switches"):  # each registers flags
            import_module(f"ryu.{module}")
        wsgi = import_module("ryu.app.wsgi") if ENGINE == "ryu" else None
    from ryu import log
    from ryu.base.app_manager import AppManager
    from ryu.lib import hub

    conf = _parse_flags(ENGINE)
    log.init_log()
    if conf.pid_file:
        Path(conf.pid_file).write_text(str(os.getpid()))
    hub.listen = eventlet.listen = functools.partial(eventlet.listen, reuse_port=False)
    _check_port(conf, hub)
    stop = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.append(True))

    manager = AppManager.get_instance()
    try:
        manager.load_apps([*conf.app_lists, *conf.app] or ["ryu.controller.ofp_handler"])
    except ImportError as error:
        raise InputError(f"cannot load an app: {error}") from error
    manager.instantiate_apps(**manager.create_contexts())
    if wsgi and "wsgi" in manager.contexts:
        conf.set_default("wsapi_host", "127.0.0.1")
        conf.set_default("wsapi_port", 8080)
        hub.spawn(wsgi.start_service(manager))
    while not stop:
        hub.sleep(0.1)
    with hub.Timeout(2, False):  # with --observe-links, closing can hang
        manager.close()


def _parse_flags(engine: str) -> Any:
    from ryu import cfg, utils

    conf = cfg.CONF
    options = [
        cfg.ListOpt("app-lists", default=[], help="application modules to run"),
        cfg.MultiStrOpt("app", positional=True, required=False, default=[], help="application module to run"),
        cfg.StrOpt("pid-file", help="file to write the process id to"),
        cfg.BoolOpt("enable-debugger", default=False, help="accepted for compatibility; it has no effect"),
        cfg.StrOpt("user-flags", help="Python file that registers more flags"),
    ]
    if engine != "ryu":
        options += [cfg.StrOpt("wsapi-host", help="API address"), cfg.IntOpt("wsapi-port", help="API port")]
    conf.register_cli_opts(options)
    conf.set_default("ofp_listen_host", "127.0.0.1")
    conf.set_default("wsapi_host", None)
    conf.set_default("wsapi_port", None)
    if "--user-flags" in sys.argv[:-1]:
        utils.import_module(sys.argv[sys.argv.index("--user-flags") + 1])
    try:
        conf(prog="ryu-manager", project="ryu", version=f"ryu-manager (Steadyflow, on {engine})")
    except (cfg.ConfigFilesNotFoundError, cfg.RequiredOptError) as error:
        raise InputError(str(error)) from error
    return conf


def _check_port(conf: Any, hub: Any) -> None:
    """The engine binds in a green thread, where a failure would only be logged."""
    port = conf.ofp_tcp_listen_port or conf.ofp_ssl_listen_port or 6653
    try:
        hub.StreamServer((conf.ofp_listen_host, port)).server.close()
    except OSError as error:
        place = f"{conf.ofp_listen_host} port {port}"
        raise SteadyflowError(f"cannot listen for switches on {place}: {error.strerror}") from error


if __name__ == "__main__":
    main()
