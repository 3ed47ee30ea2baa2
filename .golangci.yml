version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - nolintlint
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    # Imports point one way; docs/architecture.md has the map. A pkg is a prefix, unless it ends in $.
    depguard:
      rules:
        # Who may import a package.
        lab:
          files:
            - "!$test"
            - "!${config-path}/internal/lab/**"
          deny:
            - {pkg: github.com/priomq/priomq/internal/lab, desc: "only tests and the lab use the lab"}
        broker:
          files:
            - "!$test"
            - "!${config-path}/cmd/**"
            - "!${config-path}/internal/lab/**"
          deny:
            - {pkg: github.com/priomq/priomq/broker, desc: "broker puts the other packages together, so only cmd imports it"}
        cli:
          files:
            - "!$test"
            - "!${config-path}/cmd/**"
            - "!${config-path}/internal/cli/**"
            - "!${config-path}/internal/lab/**"
          deny:
            - {pkg: github.com/priomq/priomq/internal/cli, desc: "only cmd imports the subcommands"}
        client:
          files:
            - "!$test"
            - "!${config-path}/cmd/**"
            - "!${config-path}/client/**"
            - "!${config-path}/internal/cli/**"
            - "!${config-path}/internal/lab/**"
          deny:
            - {pkg: github.com/priomq/priomq/client$, desc: &client "to reach another broker, use internal/transport/dial"}
            - {pkg: github.com/priomq/priomq/client/worker, desc: *client}
        edges:
          files:
            - "!$test"
            - "!${config-path}/cmd/**"
            - "!${config-path}/broker/**"
            - "!${config-path}/internal/admin/**"
            - "!${config-path}/internal/cli/**"
            - "!${config-path}/internal/lab/**"
          deny:
            - {pkg: github.com/priomq/priomq/hooks, desc: &edges "it stands on the core, and broker connects it"}
            - {pkg: github.com/priomq/priomq/internal/admin, desc: *edges}
            - {pkg: github.com/priomq/priomq/internal/bridge, desc: *edges}
        cluster:
          files:
            - "!$test"
            - "!${config-path}/cmd/**"
            - "!${config-path}/broker/**"
            - "!${config-path}/internal/admin/**"
            - "!${config-path}/internal/cli/**"
            - "!${config-path}/internal/cluster/**"
            - "!${config-path}/internal/lab/**"
          deny:
            - {pkg: github.com/priomq/priomq/internal/cluster, desc: "one node works without it; declare an interface, and let the cluster implement it"}
        router:
          files:
            - "!$test"
            - "!${config-path}/broker/**"
            - "!${config-path}/hooks/**"
            - "!${config-path}/internal/admin/**"
            - "!${config-path}/internal/bridge/**"
            - "!${config-path}/internal/cluster/**"
            - "!${config-path}/internal/router/**"
            - "!${config-path}/internal/lab/**"
          deny:
            - {pkg: github.com/priomq/priomq/internal/router, desc: "the router imports its parts, and they do not import it"}
        parts:
          files:
            - "!$test"
            - "!${config-path}/broker/**"
            - "!${config-path}/hooks/**"
            - "!${config-path}/internal/admin/**"
            - "!${config-path}/internal/bridge/**"
            - "!${config-path}/internal/cluster/**"
            - "!${config-path}/internal/router/**"
            - "!${config-path}/internal/lab/**"
          deny:
            - {pkg: github.com/priomq/priomq/internal/group, desc: &parts "it stands alone, and is reached through the router"}
            - {pkg: github.com/priomq/priomq/internal/retained, desc: *parts}
        mochi:
          files:
            - "!$test"
            - "!${config-path}/hooks/**"
            - "!${config-path}/broker/embed.go" # for the types in its API
            - "!${config-path}/internal/lab/**"
          deny:
            - {pkg: github.com/mochi-mqtt, desc: "all that concerns mochi is in hooks"}
        # What a package may import.
        pace:
          files:
            - "!$test"
            - "${config-path}/internal/pace/**"
          deny:
            - {pkg: net, desc: &pace "pace is a pure state machine; pass it what it needs"}
            - {pkg: os, desc: *pace}
            - {pkg: sync, desc: *pace}
            - {pkg: syscall, desc: *pace}
            - {pkg: golang.org/x/sys, desc: *pace}
            - {pkg: github.com/priomq/priomq, desc: *pace}
        mqtt:
          files:
            - "!$test"
            - "${config-path}/internal/mqtt/**"
          allow: [$gostd, github.com/priomq/priomq/internal/mqtt]
          deny:
            - {pkg: net, desc: &mqtt "mqtt does no I/O; take bytes or an io.Reader"}
            - {pkg: os, desc: *mqtt}
            - {pkg: syscall, desc: *mqtt}
            - {pkg: log, desc: *mqtt}
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      # Errors from Close, Flush and printing, on which nothing can be done.
      - std-error-handling

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
