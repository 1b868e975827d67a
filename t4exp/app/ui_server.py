"""MLflow's own server, with one more page: the door through which `t4exp ui` sends the browser.

MLflow keeps its layout in the browser alone. On a first visit it opens an assistant over half of
the table, and shows each run in its layout for GenAI. The door sets both preferences, unless the
user has, and goes on to the table. The link's columns would last only until the page is left, so
the door makes them the browser's own, once for each experiment. pyproject.toml names this app to
MLflow.
"""

from mlflow.server.fastapi_app import app
from starlette.requests import Request
from starlette.responses import HTMLResponse
from starlette.routing import Route

from t4exp.output.tracking import VIEW

_DOOR = r"""<!doctype html><script>
localStorage["mlflow.workflowType_v1"] ??= '"machine_learning"';
localStorage["mlflow.assistant.fab.autoOpenedOnFirstLoad_v1"] ??= "true";
const experiment = location.hash.match(/experiments\/(\d+)/)?.[1];
const view = VIEW;
if (experiment && !localStorage[`t4exp.view.${experiment}`]) {
  const key = `MLflowLocalStorage-1.1-ExperimentPage-["${experiment}"]-ReactComponentState`;
  const state = JSON.parse(localStorage[key] ?? "{}");
  const chosen = (state.selectedColumns ?? []).filter(name => !name.startsWith("attributes."));
  view.selectedColumns = [...new Set([...view.selectedColumns, ...chosen])];
  localStorage[key] = JSON.stringify({...state, ...view});
  localStorage[`t4exp.view.${experiment}`] = "set";
}
location.replace("./" + location.hash.replace(/&viewStateShareKey=\w+/, ""));
</script>""".replace("VIEW", VIEW)


def _door(request: Request) -> HTMLResponse:
    return HTMLResponse(_DOOR)


app.router.routes.insert(0, Route("/t4exp", _door))  # MLflow's last route takes every path.
