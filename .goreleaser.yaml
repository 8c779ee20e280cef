version: 2
project_name: affix

before:
  hooks:
    - go run ./tools/gendocs -package build
    - sh -c 'gzip -9nf build/man/*.1'

builds:
  - env: [CGO_ENABLED=0]
    goos: [linux, darwin, windows]
    goarch: [amd64, arm64]
    flags: [-trimpath]
    mod_timestamp: "{{ .CommitTimestamp }}"
    ldflags:
      - -s -w
      - -X github.com/affix-oci/affix/internal/version.version={{ .Version }}
      - -X github.com/affix-oci/affix/internal/version.commit={{ .FullCommit }}

archives:
  - formats: [tar.gz]
    format_overrides:
      - { goos: windows, formats: [zip] }
    files:
      - LICENSE
      - README.md
      - docs/*.md
      - { src: build/completions/*, dst: completions, strip_parent: true }
      - { src: build/man/*, dst: man, strip_parent: true }

nfpms:
  - formats: [deb, rpm]
    description: Store files in OCI registries and layouts, and keep what is attached to them attached
    maintainer: The affix authors
    license: Apache-2.0
    section: utils
    recommends: [ca-certificates]
    contents:
      - { src: LICENSE, dst: /usr/share/doc/affix/copyright }
      - { src: build/man/*.1.gz, dst: /usr/share/man/man1/ }
      - { src: build/completions/affix.bash, dst: /usr/share/bash-completion/completions/affix }
      - { src: build/completions/affix.fish, dst: /usr/share/fish/vendor_completions.d/affix.fish }
      - { src: build/completions/_affix, dst: /usr/share/zsh/vendor-completions/_affix, packager: deb }
      - { src: build/completions/_affix, dst: /usr/share/zsh/site-functions/_affix, packager: rpm }

dockers_v2:
  - images: [ghcr.io/affix-oci/affix]
    tags: ["{{ .Version }}", "{{ if not .Prerelease }}latest{{ end }}"]
    platforms: [linux/amd64, linux/arm64]
    labels:
      org.opencontainers.image.source: https://github.com/affix-oci/affix
      org.opencontainers.image.version: "{{ .Version }}"
      org.opencontainers.image.revision: "{{ .FullCommit }}"
      org.opencontainers.image.licenses: Apache-2.0

checksum:
  name_template: checksums.txt

snapshot:
  version_template: "{{ incpatch .Version }}-snapshot.{{ .ShortCommit }}"
