"""Files, figures, reports and MLflow."""
