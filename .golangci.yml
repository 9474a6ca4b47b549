version: "2"
run:
  timeout: 30m
linters:
  default: standard
  enable: [bodyclose, depguard, errorlint, misspell, nilerr, unconvert, usestdlibvars, wastedassign]
  exclusions:
    presets: [std-error-handling]
    rules:
      - {path: _test\.go, linters: [errcheck], source: 'Close\(|WriteString\(|\.Seek\(|\.Read\('}
  settings:
    misspell:
      ignore-rules: [cancelled]
    # Imports run one way, and a service reaches another only through its client.
    depguard:
      rules:
        schemas:
          files: ["${base-path}/schemas/**"]
          deny:
            - {pkg: github.com/pgvarve/varve/services, desc: schemas is the lowest layer}
        below-activities:
          files: ["${base-path}/schemas/**", "${base-path}/services/**"]
          deny:
            - {pkg: github.com/pgvarve/varve/activities, desc: imports run one way}
        below-workflows:
          files: ["${base-path}/schemas/**", "${base-path}/services/**", "${base-path}/activities/**"]
          deny:
            - {pkg: github.com/pgvarve/varve/workflows, desc: imports run one way}
        below-worker:
          files: ["${base-path}/schemas/**", "${base-path}/services/**", "${base-path}/activities/**", "${base-path}/workflows/**"]
          deny:
            - {pkg: github.com/pgvarve/varve/worker, desc: imports run one way}
        below-ops:
          files: ["$all", "!${base-path}/ops/**"]
          deny:
            - {pkg: github.com/pgvarve/varve/ops, desc: imports run one way}
        clients-only:
          files: ["$all", "!${base-path}/ops/**", "!$test"]
          deny:
            - {pkg: github.com/pgvarve/varve/services/safekeeper$, desc: use its client package}
            - {pkg: github.com/pgvarve/varve/services/pageserver$, desc: use its client package}
            - {pkg: github.com/pgvarve/varve/services/compute$, desc: use its client package}
            - {pkg: github.com/pgvarve/varve/services/controller$, desc: use its client package}
        catalog:
          files: ["${base-path}/services/**", "!${base-path}/services/controller/**"]
          deny:
            - {pkg: github.com/pgvarve/varve/services/controller/catalog, desc: use the controller's client package}
        temporal-server:
          files: ["$all", "!${base-path}/ops/cmd/varve-temporal/**"]
          deny:
            - {pkg: go.temporal.io/server, desc: only varve-temporal links the server}
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
