# The settings of the priomq service. /usr/share/doc/priomq/docs/configuration.md
# lists every key. Relative paths count from this folder.

listeners:
  - url: mqtt://localhost:1883
  - url: ws://localhost:8083/mqtt
  # To serve other machines, add this and the password file below. The user
  # priomq must be able to read the files.
  # - url: mqtts://0.0.0.0:8883
  #   tls: {cert: server.crt, key: server.key}

# auth:
#   password_file: passwords

storage:
  path: /var/lib/priomq
