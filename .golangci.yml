version: "2"

run:
  build-tags: [e2e, bench, machine]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - exhaustive
    - forbidigo
    - gocritic
    - gosec
    - lll
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - usetesting
  settings:
    depguard: # the layers of docs/development.md
      rules:
        scenario:
          files: ["${base-path}/scenario/**"]
          deny: [{ pkg: apdugate/drivers }, { pkg: apdugate/agent }, { pkg: apdugate/firmware }, { pkg: apdugate/internal }]
        firmware:
          files: ["${base-path}/firmware/**"]
          deny: [{ pkg: apdugate/scenario }, { pkg: apdugate/drivers }, { pkg: apdugate/agent }, { pkg: apdugate/internal }]
        drivers:
          files: ["${base-path}/drivers/**"]
          deny: [{ pkg: apdugate/agent }, { pkg: apdugate/firmware }]
        internal:
          files: ["${base-path}/internal/**"]
          deny: [{ pkg: apdugate/scenario }, { pkg: apdugate/drivers }, { pkg: apdugate/agent }, { pkg: apdugate/firmware }]
        commands: # so that they can be tested without a process
          files: ["${base-path}/cmd/apdugate/internal/**", "${base-path}/cmd/apdugatectl/internal/**"]
          deny: [{ pkg: github.com/alecthomas/kong, desc: flags belong to package main }]
        wiring: # package agent builds, reloads and runs; with these it can do little else
          files: ["${base-path}/agent/*.go", "!$test"]
          list-mode: strict
          allow: [context$, errors$, log/slog$, net/http$, reflect$, slices$, sync$, time$, github.com/google/uuid$,
            apdugate/agent/internal/, apdugate/agent/api$, apdugate/agent/config$, apdugate/drivers$, apdugate/firmware$,
            apdugate/scenario/trust$]
          deny: [{ pkg: apdugate/agent/internal/verified }, { pkg: apdugate/agent/internal/describe }]
        parts:
          files: ["${base-path}/agent/internal/**", "!$test"]
          deny:
            - { pkg: apdugate/agent/internal/broker, desc: &part "only package agent imports a part; declare an interface, or tell news" }
            - { pkg: apdugate/agent/internal/readers, desc: *part }
            - { pkg: apdugate/agent/internal/report, desc: *part }
            - { pkg: apdugate/agent/internal/request, desc: *part }
            - { pkg: apdugate/agent/internal/service, desc: *part }
        no-driver: # the program chooses the drivers; service speaks seacl's protocol to test tools
          files: ["${base-path}/agent/internal/**", "!${base-path}/agent/internal/service/tool.go", "!$test"]
          list-mode: lax
          allow: [apdugate/drivers/pace]
          deny: [{ pkg: apdugate/drivers/ }]
        request:
          files: ["${base-path}/agent/internal/request/**", "!$test"]
          deny: [{ pkg: apdugate/agent/control }, { pkg: apdugate/agent/internal/local }, { pkg: apdugate/drivers$ }]
        service:
          files: ["${base-path}/agent/internal/service/**", "!$test"]
          deny: [{ pkg: apdugate/agent/internal/link }, { pkg: apdugate/scenario/envelope }, { pkg: apdugate/scenario/trust }]
        report:
          files: ["${base-path}/agent/internal/report/**", "!$test"]
          deny: [{ pkg: apdugate/drivers }, { pkg: apdugate/agent/internal/verified }, { pkg: apdugate/scenario/envelope }]
        session:
          files: ["${base-path}/agent/internal/session/**"]
          deny:
            - pkg: encoding/json
            - pkg: github.com/eclipse
            - pkg: apdugate/agent/api
            - pkg: apdugate/agent/internal/link
            - pkg: apdugate/agent/internal/news
            - pkg: apdugate/scenario/envelope
    exhaustive:
      default-signifies-exhaustive: true
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: ^verified\.ByTechnician$
          msg: unsigned commands come only from the control socket
        - pattern: \.Transmit$|^drivers\.(Card\.Connect|Resetter\.Reset)$ # by name, so also through a part's own interface
          msg: in the agent, only the session engine talks to a card
        - pattern: ^(os\.(Exit|Args|Stdin|Stdout|Stderr)|fmt\.Print(f|ln)?|cli\.Print.*)$
          msg: only a main package has a process and a terminal; take an io.Writer, or return a value
    lll:
      line-length: 120
      tab-width: 4
    gosec:
      excludes:
        - G104 # errcheck does this
        - G115 # wire formats truncate integers on purpose
        - G304 # reading the files that the user names is the job
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]
    rules:
      - path: ^agent/internal/service/session\.go|_test\.go
        text: unsigned commands come only
      - path-except: ^agent/
        text: only the session engine talks
      - source: (control|seacl)\.Transmit # constants
        text: only the session engine talks
      - path: ^agent/internal/session/|_test\.go
        text: only the session engine talks
      - path: ^cmd/(apdugate|apdugatectl)/[^/]*$|^cmd/internal/|^build/|_test\.go
        text: only a main package has
      - path: _test\.go # a table's row reads best as one line
        linters: [lll]
      - source: '`.*help:"' # a struct tag cannot be folded
        linters: [lll]
      - path: pacecrypto # crypto/ecdh has neither brainpool curves nor point addition
        text: SA1019
      - path: _test\.go|^build/ # tests start programs, and seed their random numbers
        text: "G204|G404|G702|G703"

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [apdugate]
