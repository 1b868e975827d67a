_target_: t4exp.output.tracking.MlflowTracking
uri: null  # null takes MLFLOW_TRACKING_URI, or else mlflow.db in the working folder
experiment: ${oc.env:MLFLOW_EXPERIMENT_NAME,null}  # null takes MLFLOW_EXPERIMENT_ID, or else t4exp
