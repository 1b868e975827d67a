"""MLflow's own server, with one more page: the door through which `t4exp ui` sends the browser.

MLflow keeps its layout in the browser alone. On a first visit it opens an assistant over half of
the table, and shows each run in its layout for GenAI. The door sets both preferences, unless the
user has, and goes on to the table. pyproject.toml names this app to MLflow.
"""

from mlflow.server.fastapi_app import app
from starlette.requests import Request
from starlette.responses import HTMLResponse
from starlette.routing import Route

_DOOR = """<!doctype html><script>
localStorage["mlflow.workflowType_v1"] ??= '"machine_learning"';
localStorage["mlflow.assistant.fab.autoOpenedOnFirstLoad_v1"] ??= "true";
location.replace("./" + location.hash);
</script>"""


def _door(request: Request) -> HTMLResponse:
    return HTMLResponse(_DOOR)


app.router.routes.insert(0, Route("/t4exp", _door))  # MLflow's last route takes every path.
