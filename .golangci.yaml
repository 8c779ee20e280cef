version: "2"

run:
  build-tags: [interop]
  timeout: 15m

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - forbidigo
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    errcheck:
      # Closing what was only read. Files that are written check their Close.
      exclude-functions:
        - (io.Closer).Close
        - (io.ReadCloser).Close
        - (net.Conn).Close
        - (*os.File).Close
        - (*os.Root).Close
        - (github.com/affix-oci/affix/internal/store.Store).Close
        - (*github.com/affix-oci/affix/internal/store/layout.Layout).Close
        - fmt.Fprintf
        - os.RemoveAll
    forbidigo:
      forbid:
        - { pattern: '^logrus\.(Info|Warn|Error|Print)', msg: emit a notice }
        - { pattern: '^debug\.Set(GCPercent|MemoryLimit)$', msg: the budget of the run bounds memory }
    depguard:
      rules:
        operations-and-stores:
          files:
            - "**/internal/**"
            - "!**/internal/option/**"
            - "!**/internal/display/**"
          deny:
            - { pkg: github.com/spf13, desc: flags belong to cmd and option }
            - { pkg: github.com/affix-oci/affix/cmd, desc: imports point from commands to operations to stores }
            - { pkg: github.com/affix-oci/affix/internal/option, desc: operations take plain options }
            - { pkg: github.com/affix-oci/affix/internal/display, desc: operations emit events and return results }
        flags:
          files: ["**/internal/option/**"]
          deny:
            - { pkg: github.com/affix-oci/affix/internal/store/split, desc: connect opens the stores }
        stores:
          files: ["**/internal/store/**"]
          deny:
            - { pkg: github.com/affix-oci/affix/internal/removal, desc: a store is handed the rule for what must stay }
            - { pkg: github.com/affix-oci/affix/internal/mirror, desc: stores know no operations }
            - { pkg: github.com/affix-oci/affix/internal/artifact, desc: stores know no operations }
            - { pkg: github.com/affix-oci/affix/internal/download, desc: a store is handed its way to download }
            - { pkg: github.com/affix-oci/affix/internal/probe, desc: stores know no operations }
            - { pkg: github.com/affix-oci/affix/internal/files, desc: stores know no operations }
            - { pkg: github.com/affix-oci/affix/internal/graph, desc: stores know no operations }
            - { pkg: github.com/affix-oci/affix/internal/transfer, desc: stores know no operations }
            - { pkg: github.com/affix-oci/affix/internal/inspect, desc: stores know no operations }
            - { pkg: github.com/affix-oci/affix/internal/bundle, desc: stores know no operations }
            - { pkg: github.com/affix-oci/affix/internal/connect, desc: connect stands on the stores }
        attachment:
          files: ["**/internal/attachment/**"]
          list-mode: strict
          allow: [$gostd, github.com/opencontainers, github.com/affix-oci/affix/internal/oci]
        graph:
          files: ["**/internal/graph/**"]
          deny:
            - { pkg: github.com/affix-oci/affix/internal/transfer, desc: graph only reads }
            - { pkg: github.com/affix-oci/affix/internal/inspect, desc: inspect stands on graph }
            - { pkg: github.com/affix-oci/affix/internal/removal, desc: graph only reads }
            - { pkg: github.com/affix-oci/affix/internal/artifact, desc: graph only reads }
            - { pkg: github.com/affix-oci/affix/internal/mirror, desc: graph only reads }
        transfer-and-inspect:
          files: ["**/internal/transfer/**", "**/internal/inspect/**"]
          deny:
            - { pkg: github.com/affix-oci/affix/internal/removal, desc: neither a copy nor a look deletes }
            - { pkg: github.com/affix-oci/affix/internal/mirror, desc: mirror stands on them }
            - { pkg: github.com/affix-oci/affix/internal/artifact, desc: they take manifests as they are }
        registry-parts:
          files: ["**/internal/store/registry/*/*.go"]
          deny:
            - { pkg: github.com/affix-oci/affix/internal/store/registry$, desc: the store stands on its parts }
        registry-requests:
          files: ["**/registry/client/**", "**/registry/transport/**"]
          deny:
            - { pkg: github.com/affix-oci/affix/internal/store$, desc: a request knows no store }
            - { pkg: github.com/affix-oci/affix/internal/oci, desc: a request knows no content }
            - { pkg: github.com/affix-oci/affix/internal/store/registry/upload, desc: uploads stand on the client }
            - { pkg: github.com/affix-oci/affix/internal/store/registry/referrers, desc: a request knows no referrers }
        registry-uploads:
          files: ["**/registry/upload/**"]
          deny:
            - { pkg: github.com/affix-oci/affix/internal/store/registry/referrers, desc: an upload knows only its blob }
        registry-referrers:
          files: ["**/registry/referrers/**"]
          deny:
            - { pkg: net/http, desc: the rules for referrers are free of HTTP }
            - { pkg: github.com/affix-oci/affix/internal/store/registry/client, desc: the rules for referrers are free of HTTP }
            - { pkg: github.com/affix-oci/affix/internal/store/registry/transport, desc: the rules for referrers are free of HTTP }
            - { pkg: github.com/affix-oci/affix/internal/store/registry/upload, desc: the rules for referrers are free of HTTP }
        store-agnostic:
          files: ["**/internal/artifact/**", "**/internal/files/**", "**/internal/graph/**", "**/internal/removal/**", "**/internal/mirror/**",
            "**/internal/transfer/**", "**/internal/inspect/**"]
          deny:
            - { pkg: github.com/affix-oci/affix/internal/store/registry, desc: operations use the Store interface }
            - { pkg: github.com/affix-oci/affix/internal/store/layout, desc: operations use the Store interface }
  exclusions:
    rules:
      - { path: _test\.go, linters: [depguard] }
      - { path: internal/display/, linters: [forbidigo] }

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/affix-oci/affix]
