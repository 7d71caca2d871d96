"""The server of the page. It listens on 127.0.0.1 alone, and answers only its own page.

Threads of Werkzeug's take the requests, and one worker asks the network. For the command that is
the main thread, so that Ctrl-C stops a running statement.
"""

import base64
import hashlib
import hmac
import io
import json
import os
import queue
import secrets
import socket
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from html import escape
from pathlib import Path
from string import Template
from typing import Any, Self

from werkzeug import Request, Response
from werkzeug.exceptions import Forbidden, HTTPException, MethodNotAllowed, NotFound
from werkzeug.serving import WSGIRequestHandler, make_server

from bjt_sql.errors import BjtError, ImpossibleEvidence, InputError, holding_warnings
from bjt_sql.explore.beliefs import Beliefs
from bjt_sql.explore.dashboard import Dashboard
from bjt_sql.explore.views import Checkpoint, Document, Questions, Selection, Views
from bjt_sql.tables.writing import write_csv_rows

_HOST = "127.0.0.1"
_MOST_REQUEST_BYTES = 1 << 20
# A connection that sends nothing is closed after this many seconds.
_IDLE_SECONDS = 30
# A waiting thread looks this often whether it should stop.
_POLL_SECONDS = 0.1
# The server remembers the latest request of this many pages.
_MOST_PAGES = 1000
_FILES = Path(__file__).parent


class _Replaced(Exception):
    """A newer request from the same page has replaced this one, or the server is closing."""


class _QuietHandler(WSGIRequestHandler):
    """A handler that logs nothing, since an address holds the token."""

    timeout = _IDLE_SECONDS

    def log(self, *_: Any) -> None:
        pass


class Explorer:
    """A running server for one network's page, as `Network.explore` returns it.

    Open its `url` in a browser, or leave it as the value of a notebook's cell. `close` stops it.
    """

    def __init__(self, views: Views, title: str, port: int | None) -> None:
        """Listen on this port, or on a free one. Nothing is answered until `work` is called."""
        self._views, self._token = views, secrets.token_urlsafe(24)
        self._page, self._policy = _page(views.script, title)
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]
        self._jobs = queue.SimpleQueue()
        self._latest: dict[tuple[str, str], int] = {}
        """The number of the latest request from each page, for each path."""
        self._lock, self._is_closed = threading.Lock(), False
        with _listening(port) as listener:
            self._server = make_server(
                _HOST, 0, self._app, True, request_handler=_QuietHandler, fd=listener.fileno()
            )
            port = listener.getsockname()[1]
        self._hosts = f"{_HOST}:{port}", f"localhost:{port}"
        self.url = f"http://{_HOST}:{port}/?token={self._token}"
        """The page's address. Whoever has it can ask the network anything that the page can."""
        self._thread = threading.Thread(
            target=self._server.serve_forever, args=[_POLL_SECONDS], daemon=True
        )
        self._thread.start()

    def close(self) -> None:
        """Stop the server, and free its port. The network stays open."""
        with self._lock:
            was_closed, self._is_closed = self._is_closed, True
        if not was_closed:
            self._jobs.put(None)
            self._server.shutdown()
            self._thread.join()  # It closes the socket as it ends.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Explorer: {'closed' if self._is_closed else self.url}>"

    def _repr_html_(self) -> str:
        """Show the page in a notebook, with a link to it."""
        url = escape(self.url)
        return (
            f'<iframe src="{url}" title="bjt explore" width="100%" height="720" '
            f'style="border:0"></iframe><a href="{url}" target="_blank">Open in a tab</a>'
        )

    def _in_worker(self, job: Callable[[], Any]) -> Any:
        """Have `work` run a job, and return its result or raise its error."""
        future: Future[Any] = Future()
        with self._lock:
            if self._is_closed:
                raise _Replaced
            self._jobs.put((job, future))
        return future.result()

    def _app(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        """Answer one request, as a WSGI application."""
        request = Request(environ)
        request.max_content_length = _MOST_REQUEST_BYTES
        try:
            self._check_sender(request)
            response = self._respond(request)
        except HTTPException as error:
            response = _json({"error": error.description}, error.code or 400)
        except _Replaced:
            response = _json({"error": "the request was dropped"}, 503 if self._is_closed else 409)
        except BjtError as error:
            is_impossible = isinstance(error, ImpossibleEvidence)
            response = _json({"error": str(error), "is_impossible": is_impossible}, 422)
        response.headers.update(
            {
                "Content-Security-Policy": self._policy,
                "Cache-Control": "no-store",
                "Referrer-Policy": "no-referrer",
                "X-Content-Type-Options": "nosniff",
            }
        )
        return response(environ, start_response)

    def _check_sender(self, request: Request) -> None:
        """Raise Forbidden unless a request is for this host, from no other site, with the token."""
        # Another name that resolves to this machine would let its site read the answers.
        if (host := request.headers.get("Host")) not in self._hosts:
            raise Forbidden(f"the address must start with http://{self._hosts[0]}/")
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise Forbidden("only the page itself may ask")
        if not hmac.compare_digest(request.args.get("token", "").encode(), self._token.encode()):
            raise Forbidden("the token is missing or old; open the address that explore printed")

    def _respond(self, request: Request) -> Response:
        """Return the page, or the answer to one of its requests."""
        views = self._views
        answers: dict[str, Callable[[Selection, Checkpoint], Document]] = {
            "/model": lambda *_: views.model(),
            "/view": views.view,
            "/influence": lambda selection, _: views.influence(selection),
            "/alive": lambda *_: {},
            "/csv": lambda selection, _: {"csv": _csv(*views.rows(selection))},
        }
        if request.path != "/" and request.path not in answers:
            raise NotFound("there is no such page")
        if request.method != (method := "GET" if request.path == "/" else "POST"):
            raise MethodNotAllowed(description=f"use {method}")
        if request.path == "/":
            return Response(self._page, mimetype="text/html")
        try:
            selection = Selection.of(json.loads(request.get_data()))
        except (ValueError, RecursionError) as error:
            raise InputError("a request must be JSON") from error
        checkpoint, answer = self._checkpoint(request), answers[request.path]

        def job() -> Document:
            checkpoint()
            with holding_warnings() as warnings:
                return answer(selection, checkpoint) | {"warnings": warnings}

        # That the server is alive must be told even while the worker is busy.
        return _json({} if request.path == "/alive" else self._in_worker(job), 200)

    def _checkpoint(self, request: Request) -> Checkpoint:
        """Note a request's number, and return what raises once its page has sent a higher one."""
        key = request.args.get("page", "")[:64], request.path
        number = request.args.get("number", 0, type=int)
        with self._lock:
            self._latest[key] = max(self._latest.pop(key, 0), number)
            if len(self._latest) > _MOST_PAGES:
                del self._latest[next(iter(self._latest))]

        def checkpoint() -> None:
            if self._is_closed or self._latest.get(key, 0) > number:
                raise _Replaced

        return checkpoint


def work(explorer: Explorer) -> None:
    """Answer an explorer's requests in this thread, one at a time, until it is closed."""
    while True:
        try:
            # A signal that reaches another thread would not end a wait without a limit.
            waiting = explorer._jobs.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            continue
        if waiting is None:
            return
        job, future = waiting
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)


def start(
    network: Questions,
    source: Sequence[str] | None,
    measures: Mapping[str, str],
    port: int | None,
) -> Explorer:
    """Return an explorer that is listening, for which `work` must be called.

    `source` has the words by which a command opens the network, or is None. `measures` has the SQL
    of each that the page offers.
    """
    views: Views
    if measures or network.algebra == "sum":
        views = Dashboard(network, source, measures)
    elif network.algebra == "probability":
        views = Beliefs(network, source)
    else:
        raise InputError(f"explore takes probability, sum or measures, and not {network.algebra!r}")
    return Explorer(views, Path(source[0]).resolve().name if source else "bjt explore", port)


def _listening(port: int | None) -> socket.socket:
    """Return a socket that listens on this port of the loopback address, or raise InputError."""
    if port is not None and not (type(port) is int and 0 <= port < 1 << 16):
        raise InputError(f"the port is {port!r}; give a whole number from 0 to 65535")
    try:
        return socket.create_server((_HOST, port or 0))
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(
            f"port {port} cannot be used ({reason}); choose another with --port, or leave it out"
        ) from error


def _page(script_name: str, title: str) -> tuple[str, str]:
    """Return the page, with its style and scripts in it, and the policy that allows only those."""

    def read(name: str) -> str:
        return (_FILES / name).read_text(encoding="utf-8")

    def allowed(text: str) -> str:
        return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"

    style, script = read("page.css"), read("page.js") + read(script_name)
    html = Template(read("page.html")).substitute(title=escape(title), style=style, script=script)
    policy = (
        f"default-src 'none'; style-src {allowed(style)}; script-src {allowed(script)}; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
    )
    return html, policy


def _json(document: Document, status: int) -> Response:
    return Response(json.dumps(document, allow_nan=False), status, mimetype="application/json")


def _csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return rows as the text of a CSV file, in which no text can run as a formula."""
    text = io.StringIO()
    write_csv_rows(text, header, rows)
    return text.getvalue()
