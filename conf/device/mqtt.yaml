_target_: t4exp.live.devices.mqtt.Mqtt

host: null
port: 1883
tls: false  # true, or a file of certificates to trust
username: null
password_variable: T4EXP_MQTT_PASSWORD  # the environment variable that holds the password

# Each of these may hold {culture} and {channel}, or be a mapping by channel.
reading_topic: null
reading_field: null  # a dotted path within a JSON payload; null is a bare number
dose_topic: null
dose_field: null
