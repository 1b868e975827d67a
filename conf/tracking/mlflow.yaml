_target_: t4exp.output.tracking.MlflowTracking
uri: null  # null takes MLFLOW_TRACKING_URI, or else mlflow.db in the working folder
experiment: ${oc.env:MLFLOW_EXPERIMENT_NAME,t4exp}
