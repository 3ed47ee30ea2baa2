# priomq's settings. This file holds the defaults, so every key can be left out.
# A list replaces its default. Relative paths start at this file's folder.
#
#   priomq check -c config.yaml    validates it and prints the result
#   priomq -c config.yaml          runs with it
#
# docs/configuration.md describes every key. SIGHUP reloads auth, tls, origins,
# the proxy keys, the admin token, bridges, and all of priority except levels.

listeners:
  # To serve other machines, listen on 0.0.0.0 and see auth below. The host
  # localhost stands for 127.0.0.1 and ::1.
  - url: mqtt://localhost:1883
    pacing: auto                  # receipts: for clients behind a TCP proxy; off: write as fast as the kernel accepts
    rate: none                    # a speed limit for each subscriber: 256kbit, 32kB
    proxy_protocol: false         # true: expect a PROXY header; see docs/proxies.md
    # trusted_proxies: [10.0.0.7, 10.1.0.0/24]   # who may send it; loopback unless set
  - url: ws://localhost:8083/mqtt
    # origins: [https://app.example]   # web pages that may connect
  # - url: unix:///run/priomq/mqtt.sock
  #   socket_mode: 0660
  # - url: mqtts://0.0.0.0:8883   # and wss://
  #   tls:
  #     cert: server.crt
  #     key: server.key
  #     client_ca: ca.crt         # optional: its certificates log clients in

priority:
  key: priority                   # the User Property that carries the label
  levels:                         # 1 to 10, most urgent first
    - name: high
    - name: medium
      aliases: [mid, normal]
    - name: low
      min_share: 0                # 0.1 gives it a tenth of the bytes while it waits
      queue: 64MiB                # one session's queue at this level
  default: low                    # for messages with no label and no rule
  strip: false                    # remove the label before forwarding
  stamp: false                    # set the label to the level that the message got
  topic_suffix: false             # read a label from <topic>/priority/<label>
  rules:                          # levels by topic, sender or payload, also for MQTT 3.1.1
    # - {topic: plant/+/alarm, level: high}
    # - {client: camera-7, level: low, force: true}   # wins over the label
    # - {topic: zigbee/#, when: "payload.smoke == true", level: high, state: true}
    # - {topic: gauges/#, latest: true}               # queue only the newest QoS 0 message
    # - {topic: orders/#, when_full: wait}            # slow the publisher, and drop nothing

limits:
  # Unless they are set, these shrink to fit the memory; see docs/limits.md.
  # max_packet: 16MiB
  # queue_memory: 1GiB            # all sessions' queues together
  # packet_memory: 256MiB         # packets that are being received
  # session_memory: 2GiB          # sessions, wills and subscriptions
  # retained: 1GiB                # all retained messages together
  # connections: 100000
  connect_timeout: 10s            # for a new connection to send CONNECT
  # max_keep_alive: 10m           # no limit unless set
  # max_inflight: 20              # unacknowledged messages, for a client with no Receive Maximum
  subscriptions: 100000           # for each client
  topic_depth: 128                # segments in a topic name or filter
  allow_control_characters: false # in ids, names, topics and properties
  offline_sessions: 1000000
  # session_expiry: 720h          # the longest that a session outlives its connection; no limit unless set
  reservation: 1m                 # how long an idle reservation holds a worker; see docs/anycast.md

auth:
  # With none of these, clients need no login on loopback listeners, and any
  # other listener keeps the broker from starting. See docs/security.md.
  # password_file: passwords      # written by priomq passwd; turns anonymous access off
  # acl_file: acl                 # who may read and write which topics
  # anonymous: true               # let clients in without a login
  # max_level: medium             # the most urgent level that a client can claim
  # users:
  #   smoke-detector: {max_level: high}

storage:
  path: priomq-data               # a folder, created when needed; "none" keeps everything in memory
  max_size: 8GiB                  # the total size of stored data
  max_session: 1GiB               # one session's queued messages on disk

admin:
  # The dashboard, /metrics and the API. See docs/operations.md.
  # address: 127.0.0.1:8080       # or none; if set, a port in use is an error
  # token_file: admin.token       # required unless the address is on loopback
  # tls: {cert: server.crt, key: server.key}

# bridges:                        # to other MQTT 5 or 3.1.1 brokers; see docs/bridge.md
#   - name: cloud
#     url: mqtts://broker.example:8883
#     out: [{topic: "sensors/#", prefix: site-7/}]

# cluster:                        # several nodes as one broker; see docs/cluster.md
#   name: edge-1
#   listen: 0.0.0.0:6222
#   peers: [edge-2.example:6222]
#   secret_file: cluster.secret
#   multicast: {controller: "http://controller.example:8090", interface: eth0}   # see docs/multicast.md

sys:
  client_events: false            # true: publish connects and disconnects under $SYS/broker/events/

log:
  level: info                     # the lowest severity logged: trace, debug, info, warn or error
  format: auto                    # console on a terminal, else json
  # file: priomq.log              # in place of standard error; SIGHUP reopens it
  connections: false              # true: log each connection at info
