_target_: t4exp.output.tracking.MlflowTracking
uri: null  # null takes MLFLOW_TRACKING_URI, or else mlflow.db in the working folder
experiment: ${oc.env:MLFLOW_EXPERIMENT_NAME,t4exp}  # left as it is, it gives way to MLFLOW_EXPERIMENT_ID
