"""A folder's page as the tests ask it, and a study whose run they can hold up."""

import json
import re
from contextlib import contextmanager
from html.parser import HTMLParser

from helpers import start_qso
from jinja2 import MemcachedBytecodeCache
from werkzeug.test import Client

from qso.ui.app import create_app
from qso.ui.folder import Folder

TOKEN = "5eed"

STUDY = """\
# A bowl.
[simulator]
python = "bowl.py:simulate"  # beside this file
outputs = ["height"]

[variables]
x = { start = 0.0, lower = -5, upper = 5 }  # metres

[problem]
minimize = "height"

[solver]
budget = 30  # is enough
"""

BOWL = '''\
"""Its least height is 2, at 3. From its third call on it waits for as long as there is a file `hold`."""

import time
from pathlib import Path

HERE = Path(__file__).parent


def simulate(x, run=None):
    with (HERE / "calls").open("a") as calls:
        print(x[0], run and run.replication, file=calls)
    while (HERE / "hold").exists() and len((HERE / "calls").read_text().splitlines()) >= 3:
        time.sleep(0.02)
    return {"height": (x[0] - 3) ** 2 + 2 + (0.01 * run.numpy(0).normal() if run else 0)}
'''


class Compiled(dict):
    """The templates, which every test's application would compile again."""

    set = dict.__setitem__


_TEMPLATES = MemcachedBytecodeCache(Compiled())


class Served:
    """Makes the requests that the page's scripts make, with no socket."""

    def __init__(self, root):
        guard = create_app(Folder(root), TOKEN)
        self.root, self.app, self.client = root, guard.application, Client(guard)
        self.app.jinja_env.bytecode_cache = _TEMPLATES

    def get(self, route, path=None, headers=None, **query):
        query = {key: json.dumps(own) if isinstance(own, dict) else own for key, own in query.items()}
        return self.client.get(f"/{TOKEN}/{route}", query_string=query | {"path": path}, headers=headers)

    def post(self, route, path=None, headers=None, **body):
        return self.client.post(f"/{TOKEN}/{route}", query_string={"path": path}, json=body, headers=headers)

    def open(self, path):
        return self.post("draft", path, base="").json

    def edit(self, path, *edits, route="save"):
        return self.post(route, path, base=self.open(path)["base"], edits=edits)

    def state(self, path):
        return text_of(self.get("controls", path).json["parts"]["state"])


def edit(key, text="", action="set", widget="value"):
    path = [int(part) if part.isdecimal() else part for part in key.split(".") if part]
    return {"action": action, "path": path, "text": text, "widget": widget}


class Markup(HTMLParser):
    """Each element as its tag and attributes, and the text between them."""

    def __init__(self, html):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


def text_of(html):
    return " ".join(" ".join(Markup(html).texts).split())


@contextmanager
def server(root):
    """Gives the process of `qso ui`, which leads a process group, and the address that it printed."""
    with start_qso("ui", root, "--port", 0, start_new_session=True) as process:
        try:
            line = process.stdout.readline()
            assert (address := re.search(r"http://\S+", line)), line or process.stderr.read()
            yield process, address[0]
        finally:
            process.kill()
