"""Real FTP and SFTP servers on loopback. Each serves `root` under `prefix`, given `options`."""

import logging
import os
import socket
import threading
from contextlib import suppress

import paramiko
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer


class Ftp:
    """pyftpdlib. A test may set `intercept(command, argument)` to give a reply of its own."""

    def __init__(self, root):
        root.mkdir(exist_ok=True)
        self.root, self.options, self.commands = root, {}, []
        self.intercept = lambda command, argument: None
        self._sessions = []
        owner = self

        class Handler(FTPHandler):
            authorizer = DummyAuthorizer()
            auth_failed_timeout = 0

            def on_connect(self):
                owner._sessions.append(self.socket)

            def pre_process_command(self, line, command, argument):
                owner.commands.append(command)
                if reply := owner.intercept(command, argument):
                    return self.respond(reply)
                return super().pre_process_command(line, command, argument)

        Handler.authorizer.add_anonymous(str(root))
        logging.getLogger("pyftpdlib").addHandler(logging.NullHandler())
        self._server = FTPServer(("127.0.0.1", 0), Handler, ioloop=IOLoop())
        self.prefix = f"ftp://127.0.0.1:{self._server.address[1]}"
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        while not self._stop.is_set():
            self._server.ioloop.loop(0.01, blocking=False)
        self._server.close_all()

    @property
    def transfers(self):
        return self.commands.count("RETR")

    def hang_up(self):
        """As a server does with idle connections."""
        for session in self._sessions:
            with suppress(OSError):
                session.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._stop.set()
        self._thread.join()


class Sftp:
    """paramiko. A test may set `intercept(command, path)` to give a status of its own."""

    def __init__(self, root):
        root.mkdir(exist_ok=True)
        self.root, self.transfers = root, 0
        self.intercept = lambda command, path: None
        self.options = {"username": "me", "password": "dummy"}
        self.options |= {"allow_agent": False, "look_for_keys": False}
        self._key, self._sessions = paramiko.ECDSAKey.generate(), []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.prefix = f"sftp://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with suppress(OSError):
            while True:
                connection = self._listener.accept()[0]
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._sessions.append(transport := paramiko.Transport(connection))
                transport.add_server_key(self._key)
                transport.set_subsystem_handler("sftp", paramiko.SFTPServer, _Files, self)
                transport.start_server(threading.Event(), _Login())

    def hang_up(self):
        for session in self._sessions:
            session.close()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.hang_up()


class _Login(paramiko.ServerInterface):
    def check_auth_password(self, username, password):
        return paramiko.AUTH_SUCCESSFUL if password == "dummy" else paramiko.AUTH_FAILED

    def check_channel_request(self, kind, chanid):
        return paramiko.OPEN_SUCCEEDED


class _Handle(paramiko.SFTPHandle):
    def stat(self):
        return paramiko.SFTPAttributes.from_stat(os.fstat(self.readfile.fileno()))


class _Files(paramiko.SFTPServerInterface):
    def __init__(self, login, owner):
        super().__init__(login)
        self._owner = owner

    def _answer(self, command, path, action):
        try:
            own = self._owner.intercept(command, path)
            return own or action(self._owner.root / path.lstrip("/"))
        except OSError as error:
            return paramiko.SFTPServer.convert_errno(error.errno)

    def stat(self, path):
        return self._answer("stat", path, _attributes)

    def list_folder(self, path):
        return self._answer("list", path, lambda folder: [*map(_attributes, folder.iterdir())])

    def open(self, path, flags, attr):
        def opened(file):
            self._owner.transfers += 1
            handle = _Handle()
            handle.readfile = file.open("rb")
            return handle

        return self._answer("open", path, opened)


def _attributes(path):
    return paramiko.SFTPAttributes.from_stat(path.stat(), path.name)
