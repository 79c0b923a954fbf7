"""As much of the hub's HTTP interface as huggingface_hub needs to list and download files, on loopback."""

import json
import re
import threading
from contextlib import contextmanager
from hashlib import sha1
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

COMMIT = "c0" * 20


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path = unquote(urlsplit(self.path).path)
        repo, name = re.fullmatch(r"(?:/api/models)?/([^/]+/[^/]+)(?:/(?:resolve|tree)/[^/]+/?(.*))?.*", path).groups()
        files = self.server.repositories.get(repo)
        if files is None or (name and name not in files):
            self.answer(404, b"{}", {"X-Error-Code": "EntryNotFound" if files else "RepoNotFound"})
        elif name:
            self.server.downloads += [name] * (self.command == "GET")
            self.answer(200, files[name], {"ETag": sha1(name.encode() + files[name]).hexdigest()})
        elif "/tree/" not in path:
            info = {"id": repo, "sha": COMMIT, "siblings": [{"rfilename": name} for name in files]}
            self.answer(200, json.dumps(info).encode(), {})
        else:
            tree = [{"type": "file", "path": name, "size": len(data), "oid": COMMIT} for name, data in files.items()]
            self.answer(200, json.dumps(tree).encode(), {})

    do_HEAD = do_GET

    def answer(self, status, body, headers):
        self.send_response(status)
        for key, value in (headers | {"Content-Length": len(body), "X-Repo-Commit": COMMIT}).items():
            self.send_header(key, str(value))
        self.end_headers()
        self.wfile.write(body if self.command == "GET" else b"")

    def log_message(self, *ignored):
        pass


@contextmanager
def running_hub():
    """Its `repositories` hold each file's bytes by name, and `downloads` lists the names of those that it has sent."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.repositories, server.downloads, server.address = {}, [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()
